import pytest

from gps_keras.experiments.reports import paper
from gps_keras.experiments.reports.tables import not_run_table
from gps_keras.methods.table import METHODS
from tests.experiments.reports.results import CIFAR, MINI, TINY, results, write_runs


@pytest.mark.parametrize(
    ("data", "method", "flags", "expected"),
    [
        (CIFAR, "gps", {}, (11.2, 1.0)),
        (CIFAR, "gps", {"factor": 1}, (9.1, 0.4)),
        (CIFAR, "er", {}, (7.2, 0.4)),
        (CIFAR, "er", {"replay_batch_size": 100}, (7.2, 0.4)),
        (CIFAR, "mir", {"candidates": 50}, (7.3, 0.5)),
        (CIFAR, "finetune", {}, (5.8, 0.2)),
        (CIFAR, "iid", {}, (50.2, 0.3)),
        (TINY, "scr", {"buffer": 1000}, (12.1, 0.4)),
        (MINI, "ssd", {"buffer": 200}, (13.4, 0.6)),
        (MINI, "gps", {"buffer": 200, "factor": 7}, (3.7, 1.2)),
        (MINI, "pcr+gps", {"buffer": 500}, (16.1, None)),
        (MINI, "scr+aser", {}, (8.6, None)),
    ],
)
def test_the_same_protocol_finds_the_paper_s_figure(tmp_path, data, method, flags, expected):
    (run,) = write_runs(tmp_path, results(data, method, **flags))
    published = paper.counterpart(run)
    assert (published.mean, published.deviation) == expected
    assert paper.gps_reference(run) is None


@pytest.mark.parametrize(
    "change",
    [
        {"data": {**CIFAR, "complete": False}},
        {"data": {**CIFAR, "classes": 20}},
        {"data": {**CIFAR, "name": "mine"}},
        {"image_size": 64},
        {"tasks": 5},
        {"holdout": 0.1},
        {"max_classes": 100},
        {"max_per_class": 50},
        {"class_list": "/home/ada/names.txt"},
        {"continue_from": "/home/ada/first"},
        {"batch_size": 20},
        {"buffer": 300},
    ],
)
def test_another_stream_or_budget_has_no_figure(tmp_path, change):
    contents = [results(**{"data": CIFAR, "method": m, **change}) for m in ("gps", "gps_plus")]
    gps, plus = write_runs(tmp_path, *contents)
    assert paper.counterpart(gps) is None
    assert paper.gps_reference(plus) is None


@pytest.mark.parametrize(
    "change",
    [
        {"learning_rate": 0.05},
        {"factor": 4},
        {"replay_batch_size": 10},
        {"method": "er+gps"},
        {"method": "mir", "candidates": 10},
        {"method": "mine", "plugin": "mine"},
        {"method": "iid", "epochs": 5},
        {"method": "iid", "batch_size": 10},
    ],
)
def test_another_way_of_learning_has_no_figure(tmp_path, change):
    (run,) = write_runs(tmp_path, results(CIFAR, **change))
    assert paper.counterpart(run) is None


def test_gps_plus_is_measured_against_gps_and_fills_no_cell(tmp_path):
    (run,) = write_runs(tmp_path, results(CIFAR, "gps_plus", buffer=500))
    assert paper.counterpart(run) is None
    assert paper.gps_reference(run).mean == 18.7
    assert paper.not_run([run]) == list(paper.PUBLISHED)


def test_the_tables_hold_every_method_and_the_gains_that_the_paper_prints():
    def row(method):
        factor = 2 if METHODS[method].shrinks else 1
        cells = (paper.Cell("mini_imagenet", method, k, factor) for k in (100, 200, 500))
        return [paper.PUBLISHED[cell].mean for cell in cells]

    assert len(paper.PUBLISHED) == (4 * 3 + 9 * 9) + 2 * 3 + 2 * 3 + 3
    assert {"gps", "scr", "iid"} <= {cell.method for cell in paper.PUBLISHED} <= set(METHODS)
    for method, base, gains in [
        ("er+gps", "er", [1.7, 0.5, 0.1]),
        ("pcr+gps", "pcr", [1.6, 2.1, 1.6]),
        ("gps", "scr", [3.5, 4.1, 2.9]),
        ("scr+aser", "scr", [0.4, 0.9, -0.2]),
        ("ssd", "scr", [2.1, 2.1, 1.5]),
    ]:
        assert [a - b for a, b in zip(row(method), row(base), strict=True)] == pytest.approx(gains)


def test_cells_that_were_not_run_are_listed_compactly(tmp_path):
    runs = write_runs(tmp_path, results(CIFAR), results(CIFAR, "er"), results(CIFAR, "finetune"))
    rows = [row[1:] for row in not_run_table(paper.not_run(runs)).rows if row[0] == "cifar100"]
    assert rows == [
        ("no memory", "iid, lwf, ewc"),
        ("100, 200, 500", "agem, mir, aser, scr, dvc, pcr, ssd"),
        ("200, 500", "er, gps"),
    ]
