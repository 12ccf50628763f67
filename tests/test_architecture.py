"""The rules that docs/architecture.md states."""

import ast
import graphlib
import inspect
import re
from pathlib import Path

import pytest

import gps_keras

ROOT = Path(__file__).parents[1]
PACKAGE = ROOT / "gps_keras"
FILES = {
    ".".join(file.relative_to(ROOT).with_suffix("").parts).removesuffix(".__init__"): file
    for file in PACKAGE.rglob("*.py")
}
BASELINES = sorted(
    {path.stem for path in PACKAGE.glob("baselines/[a-z]*")} - {"codecs", "common", "retrieval"}
)
PAGE = (ROOT / "docs/architecture.md").read_text("utf-8")
ROWS = re.findall(r"^\| (`.*?) \|", PAGE, re.M)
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
    assert set(map(part, FILES)) == {"", "_registration", *LEVELS}
    wrong = [
        (module, imported)
        for module, others in GRAPH.items()
        for imported in others
        if part(module) not in ("", part(imported))
        and LEVELS.get(part(imported), -1) <= LEVELS[part(module)]
    ]
    assert wrong == []


def test_the_page_begins_with_the_papers_four_files():
    linked = re.findall(r"\(\.\./gps_keras/gps/(\w+)\.py\)", PAGE.partition("## The folders")[0])
    assert linked == ["sampling", "buffer", "scr", "ncm"]
    assert {file.stem for file in PACKAGE.glob("gps/*.py")} == {"__init__", "layer", *linked}


def test_commands_and_the_server_reach_a_model_only_through_its_class():
    inner = {
        f"gps_keras.classifier.{x}" for x in ("model", "frozen", "trained", "learners", "testing")
    }
    assert inner <= set(FILES)
    assert [x for x in GRAPH if part(x) != "classifier" and GRAPH[x] & inner] == []


def test_no_import_goes_in_a_circle():
    graphlib.TopologicalSorter(GRAPH).prepare()


def test_no_baseline_needs_another():
    owners = {f"baselines.{name}" for name in BASELINES}
    borrowed = [
        (module, imported)
        for module, others in GRAPH.items()
        for imported in others
        if part(imported, 2) in owners - {part(module, 2)} and module != "gps_keras.baselines"
    ]
    assert len(owners) > 5
    assert borrowed == []


@pytest.mark.parametrize("module", [gps_keras, gps_keras.baselines])
def test_a_public_class_shows_and_explains_every_argument(module):
    for name in set(module.__all__) - {"InputError", "Lesson", "Prediction"}:
        if inspect.isclass(kind := getattr(module, name)):
            arguments = inspect.signature(kind.__init__).parameters
            unexplained = set(arguments) - set(re.findall(r"\w+", kind.__doc__))
            assert unexplained <= {"self", "args", "kwargs", "replay_batch_size"}, name
            assert "Example:" in kind.__doc__, name
