"""The rules that docs/architecture.md states."""

import ast
import re
from pathlib import Path

import pytest

import gps_keras

ROOT = Path(__file__).parents[1]
PACKAGE = ROOT / "gps_keras"
ROWS = re.findall(r"^\| (`.*?) \|", (ROOT / "docs/architecture.md").read_text("utf-8"), re.M)
LEVELS = {name: level for level, row in enumerate(ROWS) for name in re.findall(r"`(\w+)", row)}


def imported_parts(file):
    for node in ast.walk(ast.parse(file.read_text("utf-8"))):
        if isinstance(node, ast.Import | ast.ImportFrom):
            start = f"{node.module}." if isinstance(node, ast.ImportFrom) else ""
            for alias in node.names:
                if match := re.match(r"gps_keras\.([a-z]\w+)", start + alias.name):
                    yield match[1]


def test_imports_point_down_the_table():
    upward = [
        (str(file.relative_to(PACKAGE)), imported)
        for file in PACKAGE.rglob("*.py")
        if not (part := file.relative_to(PACKAGE).parts[0].removesuffix(".py")).startswith("_")
        for imported in imported_parts(file)
        if LEVELS[imported] < LEVELS[part]
    ]
    assert upward == []


@pytest.mark.parametrize("module", [gps_keras, gps_keras.baselines])
def test_every_public_name_is_in_the_docs(module):
    words = {
        word
        for page in ROOT.glob("docs/*.md")
        for word in re.findall(r"\w+", page.read_text("utf-8"))
    }
    assert set(module.__all__) - words == set()
