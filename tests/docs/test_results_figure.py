import importlib
from pathlib import Path

import matplotlib.figure
import numpy as np

from gps_keras.experiments.reports import groups
from tests.experiments.reports.results import CIFAR, results, write_runs


def test_the_figure_against_k_follows_the_published_runs(tmp_path, monkeypatch):
    monkeypatch.syspath_prepend(Path(__file__).parents[2] / "tools")
    runs = write_runs(
        tmp_path,
        *(results(CIFAR, "gps", accuracy, seed=n) for n, accuracy in enumerate((0.1, 0.12, 0.14))),
        results(CIFAR, "gps", 0.2, buffer=500),
        results(CIFAR, "gps", 0.9, buffer=200, learning_rate=0.5),
        results(CIFAR, "scr", 0.13, buffer=200),
    )
    draw = importlib.import_module("docs_pages.results").against_budget.__wrapped__
    draw(canvas := matplotlib.figure.Figure(), *groups.compare(runs))
    series = canvas.axes[0].containers
    means = [np.round(each[0].get_ydata().astype(float), 6).tolist() for each in series]
    assert means == [[12, 20], [11.2, 15.4, 18.7], [13], [9.1, 12.1, 19.7]]
    np.testing.assert_allclose(series[0][2][0].get_segments()[0][:, 1], [10, 14])
