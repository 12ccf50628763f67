"""Importing a user's plug-in, which registers methods and the classes that they store."""

import hashlib
import importlib.util
import sys
from pathlib import Path

from gps_keras.utils.errors import InputError
from gps_keras.utils.system import expanded


def is_file(plugin: str) -> bool:
    """Whether `plugin` is a path. Otherwise it names a module."""
    return plugin.endswith(".py") or Path(plugin).name != plugin


def load_plugin(plugin: str | None) -> None:
    """Imports a .py file or a module, once. Errors in its own code keep their traceback.

    Only ever call this on the user's word: a name that was read from a run folder is not that.
    """
    if not plugin:
        return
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
