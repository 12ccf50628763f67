import importlib
import json
import shutil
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


@pytest.mark.slow
def test_a_piles_figures_reach_their_table(tmp_path, monkeypatch):
    for name in range(10):
        write(
            tmp_path / "photos" / str(name),
            [[*COLOURS][name % 4]],
            range(name * 60, name * 60 + 55),
        )
    flags = [f"--dataset={tmp_path / 'photos'}", f"--output_dir={tmp_path / 'pile_results'}"]
    flags += ["--name=eurosat", "--encoder=patches", "--image_size=16", "--class_folders=top"]
    subprocess.run(
        [sys.executable, TOOLS / "measure_suggestions.py", *flags, "--draws=2"], check=True
    )
    monkeypatch.syspath_prepend(TOOLS)
    shutil.copy(
        tmp_path / "pile_results/eurosat-40.json", tmp_path / "pile_results/eurosat-100.json"
    )
    piles = importlib.import_module("docs_pages.piles")
    figures = {key: mean for key, (mean, _) in piles.read(tmp_path)["Mean"].items()}
    # The ten classes have four colours, so four in ten is all that can be told.
    assert figures["all"] == pytest.approx(0.4, abs=0.1)
    lead = 100 * (figures["suggest/8"] - figures["random/8"])
    shown = piles.table(tmp_path).rows[0][3].partition("±")[0]
    assert float(shown) == pytest.approx(lead, abs=0.06)
