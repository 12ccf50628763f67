"""Two settings compared seed by seed, against SciPy's paired t test."""

import numpy as np
import pytest
from scipy import stats

from gps_keras import report
from gps_keras.experiments.reports import groups, paper, tables
from gps_keras.experiments.reports.reporting import find_runs
from tests.experiments.reports.reading import Html
from tests.experiments.reports.results import CIFAR, PHOTOS, results, write_runs

# The seeds differ by far more than the settings do.
GPS = np.array([0.10, 0.30, 0.20, 0.40, 0.25])
MEAN = GPS + np.array([0.02, 0.03, -0.005, 0.025, 0.02])


def seeds(accuracies, first=0, data=PHOTOS, **flags):
    return [results(data, accuracy=x, seed=n, **flags) for n, x in enumerate(accuracies, first)]


def test_the_interval_is_that_of_the_differences_on_the_seeds_that_both_have(tmp_path):
    unpaired = seeds([0.9], 7, codec="mean") + seeds([0.5, 0.6], 4, method="scr")
    runs = write_runs(tmp_path, *seeds(MEAN, codec="mean")[::-1], *seeds(GPS), *unpaired)
    (comparison,) = groups.compare(runs)
    table = tables.paired_table(comparison)
    low, high = stats.ttest_rel(100 * MEAN, 100 * GPS).confidence_interval()
    assert table.header[0] == "Against gps"
    assert table.rows == [("gps (codec=mean)", "+1.8", f"{low:+.1f} to {high:+.1f}", "4 of 5")]
    assert low > 0


def test_without_gps_the_baseline_is_the_best_row_that_has_several_seeds(tmp_path):
    rows = seeds(GPS, method="er+gps") + seeds(MEAN, method="er", buffer=9) + seeds([0.9])
    (comparison,) = groups.compare(write_runs(tmp_path, *rows))
    assert tables.paired_table(comparison).header[0] == "Against er K=9"


def test_the_command_takes_another_baseline_and_shows_the_anytime_accuracy(tmp_path, capsys):
    contents = seeds(GPS, stream="blurry") + seeds(MEAN, method="lwf", stream="blurry")
    for content in contents:
        accuracy, told = content["average_end_accuracy"], content["config"]["method"] == "lwf"
        content |= {
            "anytime_curve": [[5, 0.5 + 0.2 * told], [10, accuracy]],
            "uses_task_ends": told,
        }
    write_runs(tmp_path / "runs", *contents)
    command = ["report", str(tmp_path / "runs"), f"--output_dir={tmp_path}/report"]
    assert report.main([*command, "--baseline=scr"]) == 2
    assert "Use one of gps; lwf." in capsys.readouterr().err
    assert report.main([*command, "--baseline=lwf"]) == 0
    printed = [line.split() for line in capsys.readouterr().out.splitlines()]
    assert ["gps", "-1.8"] in [words[:2] for words in printed]
    assert ["gps,", "anytime", "-10.9"] in [words[:3] for words in printed]
    page = Html((tmp_path / "report/report.html").read_text(encoding="utf-8"))
    assert {"Against lwf", "37.5", "48.4"} <= set(page.texts)
    assert "told where the blurry tasks end: lwf." in " ".join(page.texts)
    assert {"gps", "lwf", "Steps"} <= set(page.figures["Anytime accuracy"])


@pytest.mark.parametrize(
    ("flags", "tables_made", "is_the_papers"),
    [
        ({"codec": "gps", "replay": "mosaics", "enlarge": "repeat", "stream": "disjoint"}, 1, True),
        ({"test_every": 100}, 1, True),
        ({"codec": "mean"}, 1, False),
        ({"replay": "enlarged"}, 1, False),
        ({"enlarge": "bilinear"}, 1, False),
        ({"stream": "blurry"}, 2, False),
        ({"imbalance": 100.0}, 2, False),
    ],
)
def test_other_streams_stand_apart_and_other_storage_is_not_the_papers(
    flags, tables_made, is_the_papers, tmp_path
):
    runs = write_runs(tmp_path, results(CIFAR), results(CIFAR, seed=1, **flags))
    assert len(groups.compare(runs)) == tables_made
    assert bool(paper.counterpart(runs[1])) == is_the_papers
    assert (runs[0].experiment == runs[1].experiment) == (len(flags) == 4)


@pytest.mark.parametrize("curve", [[[1, 2.0]], [[1, None]], [1, 0.5], [[1, 0.5, 2]], "high", None])
def test_a_damaged_curve_leaves_its_run_out(curve, tmp_path):
    assert not write_runs(tmp_path, results() | {"anytime_curve": curve})
    assert "results.json is damaged" in find_runs([tmp_path])[1][0][1]
