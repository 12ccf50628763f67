"""The rules that docs/architecture.md states."""

import ast
import dataclasses
import graphlib
import inspect
import re
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

import gps_keras
from gps_keras.learners.registry import METHODS, sgd
from gps_keras.runs.methods import built_in_methods

ROOT = Path(__file__).parents[1]
PACKAGE = ROOT / "gps_keras"
FILES = {
    ".".join(file.relative_to(ROOT).with_suffix("").parts).removesuffix(".__init__"): file
    for file in PACKAGE.rglob("*.py")
}
BASELINES = sorted({path.stem for path in PACKAGE.glob("baselines/[a-z]*")} - {"common"})
ROWS = re.findall(r"^\| (`.*?) \|", (ROOT / "docs/architecture.md").read_text("utf-8"), re.M)
LEVELS = {name: level for level, row in enumerate(ROWS) for name in re.findall(r"`(\w+)", row)}


def imports(file):
    """The package's modules that `file` imports, anywhere in it."""
    for node in ast.walk(ast.parse(file.read_text("utf-8"))):
        if isinstance(node, ast.Import | ast.ImportFrom):
            start = f"{node.module}." if isinstance(node, ast.ImportFrom) else ""
            for name in (start + alias.name for alias in node.names):
                if module := next((m for m in (name, name.rpartition(".")[0]) if m in FILES), None):
                    yield module


GRAPH = {module: set(imports(file)) - {module} for module, file in FILES.items()}


def part(module, depth=1):
    return ".".join(module.split(".")[1 : depth + 1])


def test_imports_point_down_the_table():
    upward = [
        (module, imported)
        for module, others in GRAPH.items()
        for imported in others
        if part(module) not in ("", "_public")
        and LEVELS.get(part(imported), -1) < LEVELS[part(module)]
    ]
    assert upward == []


def test_no_import_goes_in_a_circle():
    graphlib.TopologicalSorter(GRAPH).prepare()


def test_only_its_registering_line_imports_a_baseline():
    owners = {f"baselines.{name}" for name in BASELINES}
    borrowed = [
        (module, imported)
        for module, others in GRAPH.items()
        for imported in others
        if part(imported, 2) in owners - {part(module, 2)} and module != "gps_keras.baselines"
    ]
    assert len(owners) > 5
    assert borrowed == []


@pytest.mark.slow
def test_deleting_a_baseline_and_its_line_removes_it_alone(tmp_path):
    copy = shutil.copytree(PACKAGE, tmp_path / "gps_keras") / "baselines"
    (copy / "er.py").unlink()
    shutil.rmtree(copy / "aser")
    lines = (copy / "__init__.py").read_text()
    (copy / "__init__.py").write_text(re.sub(r".*baselines\.(er|aser) import.*\n", "", lines))
    script = (
        "from gps_keras.baselines import *\n"
        "from gps_keras.runs.methods import METHODS, built_in_methods\n"
        "assert set(METHODS) == set(built_in_methods())\n"
        "print(*METHODS)"
    )
    left = subprocess.check_output([sys.executable, "-c", script], cwd=tmp_path, text=True)
    assert set(METHODS) - set(left.split()) == {"er", "er+gps", "aser", "scr+aser"}


def test_the_defaults_read_without_tensorflow_are_the_registered_ones():
    built_in = {n: m for n, m in METHODS.items() if m.build.__module__.startswith("gps_keras.")}
    assert built_in_methods() == {
        name: dataclasses.replace(method, build=NotImplemented, optimizer=sgd)
        for name, method in built_in.items()
    }


@pytest.mark.parametrize("module", [gps_keras, gps_keras.baselines])
def test_a_public_class_shows_and_explains_every_argument(module):
    for name in set(module.__all__) - {"InputError"}:
        if inspect.isclass(kind := getattr(module, name)):
            arguments = inspect.signature(kind.__init__).parameters
            unexplained = set(arguments) - set(re.findall(r"\w+", kind.__doc__))
            assert unexplained <= {"self", "kwargs", "replay_batch_size"}, name
            assert "Example:" in kind.__doc__, name
