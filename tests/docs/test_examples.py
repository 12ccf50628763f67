import re
import shutil
from pathlib import Path

import pytest

from tests.helpers import write_classes

pytestmark = pytest.mark.optimised_graphs

ROOT = Path(__file__).parents[2]


def test_the_python_examples_run_in_order(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    shutil.make_archive("photos", "zip", write_classes(tmp_path / "photos", {"cat": 0, "dog": 1}))
    # The other pages use what python.md makes. Two pages have tests of their own.
    first = [ROOT / "README.md", ROOT / "docs/python.md"]
    others = set(ROOT.glob("docs/*.md")) - {
        *first,
        ROOT / "docs/new_method.md",
        ROOT / "docs/tutorial.md",
    }
    names = {}
    for page in first + sorted(others):
        text = page.read_text(encoding="utf-8")
        for example in re.findall(r"```python\n(.*?)```", text, re.DOTALL):
            exec(example, names)
    assert names["scores"].shape == (40, 4)
    assert (names["bee"], names["cat"]) == (4, 0)
    assert names["learner"](names["images"]).shape == (40, 5)
    assert names["photos"].class_names == ("cat", "dog")
    assert names["thumbnails_first"].output_shape == (None, 10)
