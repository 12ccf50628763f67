"""Finding a method by its name, among the built-in ones or in a user's plug-in."""

import ast
import contextlib
import functools
import hashlib
import importlib
import importlib.util
import sys
from pathlib import Path
from typing import Any

from gps_keras.learners.registry import METHODS, Method
from gps_keras.utils.errors import InputError
from gps_keras.utils.system import expanded

DEFAULT_METHOD = "gps"
DEFAULT_FACTOR = 2


@functools.cache
def built_in_methods() -> dict[str, Method]:
    """Each built-in method's defaults, read from its `register_method` line. None can `build`.

    Running that line would import TensorFlow, which --help, plans, sweeps and reports do without.
    """
    package, methods = Path(__file__).parents[1], {}
    files = [*sorted(package.glob("learners/*.py")), *sorted(package.glob("baselines/**/*.py"))]
    for file in files:
        for statement in ast.parse(file.read_bytes()).body:
            call = getattr(statement, "value", None)
            if isinstance(call, ast.Call) and ast.unparse(call.func) == "register_method":
                name, values = _literal_arguments(call, file)
                methods[name] = Method(**values, build=NotImplemented)
    return methods


def _literal_arguments(call: Any, file: Path) -> tuple[str, dict[str, Any]]:
    try:
        name, method = call.args
        keywords = [each for each in method.keywords if each.arg != "optimizer"]
        return ast.literal_eval(name), {k.arg: ast.literal_eval(k.value) for k in keywords}
    except (AttributeError, ValueError):
        raise InputError(
            f"{file}, line {call.lineno}: a built-in method's name and defaults must be literals, "
            'as in register_method("name", Method(build, replay_batch_size=10)).'
        ) from None


def find_method(name: str, plugin: str | None = None) -> Method:
    """The method of that name, which `plugin` may be the one to register."""
    if plugin:
        load_plugin(plugin)
    methods = built_in_methods() | METHODS
    if name not in methods:
        raise InputError(
            f"There is no --method={name}. Use one of {', '.join(methods)}, "
            "or give the --plugin that registers it."
        )
    return methods[name]


def is_frozen(name: str | None, plugin: str | None) -> bool:
    """From a plug-in's source, since TensorFlow's threads are laid out before a plug-in runs."""
    if method := (built_in_methods() | METHODS).get(name or DEFAULT_METHOD):
        return method.frozen
    with contextlib.suppress(OSError, SyntaxError, ValueError, ImportError, AttributeError):
        file = plugin if is_file(str(plugin)) else importlib.util.find_spec(str(plugin)).origin  # type: ignore[union-attr]
        calls = (
            ast.unparse(x)
            for x in ast.walk(ast.parse(expanded(str(file)).read_bytes()))
            if isinstance(x, ast.Call)
        )
        return any(f"register_method({name!r}," in call and "frozen=True" in call for call in calls)
    return False


def fixed_settings(method: Method) -> dict[str, Any]:
    """The settings that do not apply to `method`, each with the value that a run records."""
    fixed = {
        "buffer": (not method.has_memory, None),
        "factor": (not (method.has_memory and method.shrinks), 1),
        "tasks": (method.epochs, 1),
        "first_task_classes": (method.epochs, None),
        "replay_batch_size": (not method.has_memory, None),
        "candidates": (not (method.has_memory and method.selects), None),
        "learning_rate": (method.frozen, None),
        "epochs": (not method.epochs, None),
    }
    return {name: value for name, (is_fixed, value) in fixed.items() if is_fixed}


def is_file(plugin: str) -> bool:
    """Whether `plugin` is a path. Otherwise it names a module."""
    return plugin.endswith(".py") or Path(plugin).name != plugin


def load_plugin(plugin: str) -> None:
    """Imports a .py file or a module, once. Errors in its own code keep their traceback.

    Only ever call this on the user's word: a name that was read from a run folder is not that.
    """
    if not is_file(plugin):
        try:
            found = importlib.util.find_spec(plugin)
        except (ImportError, ValueError):
            found = None
        if not found:
            raise InputError(f"--plugin={plugin} is neither a .py file nor a module on the path.")
        importlib.import_module(plugin)
        return
    file = expanded(plugin).resolve()
    name = f"gps_keras_plugin_{hashlib.sha256(bytes(file)).hexdigest()[:12]}"
    if name in sys.modules:
        return
    spec = importlib.util.spec_from_file_location(name, file)
    if not file.is_file() or not spec or not spec.loader:
        raise InputError(f"--plugin={plugin} is not a .py file. Check the path.")
    sys.modules[name] = module = importlib.util.module_from_spec(spec)
    try:
        spec.loader.exec_module(module)
    except BaseException:
        del sys.modules[name]
        raise
