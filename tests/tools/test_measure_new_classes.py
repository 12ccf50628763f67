import importlib
import json
import subprocess
import sys
from pathlib import Path

import pytest

from tests.classifier.pets import COLOURS, write

TOOLS = Path(__file__).parents[2] / "tools"


@pytest.mark.slow
def test_its_figures_reach_the_tables(tmp_path, monkeypatch):
    photos, results = write(tmp_path / "photos", COLOURS, range(55)), tmp_path / "class_results"
    flags = [f"--dataset={photos}", f"--output_dir={results}", "--image_size=16", "--draws=2"]
    tool = [sys.executable, TOOLS / "measure_new_classes.py", "--name=eurosat"]
    subprocess.run([*tool, *flags, "--encoder=patches"], check=True)
    folder = (results / "eurosat-patches").rename(results / "eurosat-dinov2_small")
    found = json.loads((folder / "results.json").read_text())
    assert (found["classes"], found["agreement"]) == (4, 1)
    figures = {key: mean for key, (mean, _) in found["figures"].items()}
    assert figures["10/slda_plus/new"] == figures["before/slda_plus/mean"] == 1
    lead = figures["tail/slda_plus/mean"] - figures["tail/logistic/mean"]
    assert figures["tail/logistic/lead"] == pytest.approx(lead, abs=1e-4)

    monkeypatch.syspath_prepend(TOOLS)
    rows = importlib.import_module("docs_pages.new_classes").rivals_table(tmp_path).rows
    assert [row[0] for row in rows if row[0]] == ["Mean", "EuroSAT"]
    assert rows[0][5] == "100.0±0.0/100.0±0.0"
    assert rows[-1][-1].startswith(f"{100 * figures['tail/teen/mean']:.1f}±")
