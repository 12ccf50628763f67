import importlib
from pathlib import Path

import pytest

from gps_keras.experiments.runs.config import RunConfig
from gps_keras.experiments.runs.run import run


@pytest.mark.slow
def test_scoring_again_gives_what_a_run_with_the_flag_does(tmp_path, monkeypatch):
    monkeypatch.syspath_prepend(Path(__file__).parents[2] / "tools")
    ends = {
        enlarge: run(
            RunConfig(max_per_class=10, enlarge=enlarge, output_dir=f"{tmp_path}/{enlarge}")
        )
        for enlarge in ("repeat", "bilinear")
    }
    scores = importlib.import_module("score_bilinear").score(tmp_path / "repeat")
    assert scores["repeat"] != scores["bilinear"]
    for enlarge, results in ends.items():
        assert scores[enlarge] == pytest.approx(results["average_end_accuracy"])
