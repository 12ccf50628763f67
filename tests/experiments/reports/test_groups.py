import math

import numpy as np
import pytest

from gps_keras.experiments.reports.groups import Spread, compare, distinct
from gps_keras.experiments.reports.pages.summary_page import resolution_pairs
from tests.experiments.reports.results import CIFAR, PHOTOS, TINY, results, write_runs


def test_the_spread_agrees_with_a_table_of_t():
    spread = Spread.of([0.2, 0.3, 0.7])
    deviation = math.sqrt((0.04 + 0.01 + 0.09) / 2)
    assert (spread.mean, spread.deviation) == pytest.approx((0.4, deviation))
    assert spread.margin == pytest.approx(4.303 * deviation / math.sqrt(3), rel=1e-3)
    ten = Spread.of(range(10))
    assert ten.margin == pytest.approx(2.262 * ten.deviation / math.sqrt(10), rel=1e-3)
    assert Spread.of([0.2]) == Spread(0.2, None, None)


def test_seeds_are_averaged_wherever_and_however_they_ran(tmp_path):
    moved = results(accuracy=0.4, seed=1, seconds=20, dataset="/mnt/x.zip", xla="on", litert=True)
    older = results(accuracy=0.3, seed=2, seconds=28)
    del older["peak_memory"], older["config"]["plugin"], older["config"]["epochs"]
    (comparison,) = compare(write_runs(tmp_path, older, moved, results(accuracy=0.2)))
    (group,) = comparison.groups
    assert [run.seed for run in group.runs] == [0, 1, 2]
    assert (group.accuracy.mean, group.train_seconds) == pytest.approx((0.3, 20))
    assert (group.host_bytes, group.gpu_bytes) == (700_000_000, None)
    np.testing.assert_allclose(group.matrix, [[0.4, np.nan], [0.3, 0.3]])


def test_a_curve_is_the_mean_of_the_tasks_seen(tmp_path):
    content = results(tasks=3)
    content["accuracy_matrix"] = [[0.9, None, None], [0.5, 0.7, None], [0.1, 0.2, 0.6]]
    (comparison,) = compare(write_runs(tmp_path, content))
    np.testing.assert_allclose(comparison.groups[0].curves, [[0.9, 0.6, 0.3]])


@pytest.mark.parametrize(
    ("change", "comparisons"),
    [
        ({"method": "scr"}, 1),
        ({"buffer": 8}, 1),
        ({"factor": 4}, 1),
        ({"learning_rate": 0.05}, 1),
        ({"replay_batch_size": 5}, 1),
        ({"shuffle_classes": False}, 1),
        ({"tasks": 4}, 2),
        ({"holdout": 0.1}, 2),
        ({"max_per_class": 3}, 2),
        ({"continue_from": "/runs/first"}, 2),
        ({"data": {**PHOTOS, "fingerprint": "other"}}, 2),
    ],
)
def test_other_settings_or_data_are_kept_apart_and_named_apart(tmp_path, change, comparisons):
    found = compare(write_runs(tmp_path, results(), results(seed=1, **change)))
    assert len({each.title for each in found}) == comparisons
    labelled = [group for each in found for group in each.labels(each.groups).values()]
    assert [len(group.runs) for group in labelled] == [1, 1]


def test_runs_that_continue_different_folders_of_one_name_are_kept_apart(tmp_path):
    first, second = (results(seed=i, continue_from=f"/{i}/run") for i in range(2))
    assert len(compare(write_runs(tmp_path, first, second))) == 2


def test_a_seed_counts_once(tmp_path):
    kept, left_out = distinct(
        write_runs(tmp_path / "r", results(), results(), results(accuracy=0.5))
    )
    assert [run.place for run in kept] == ["r/0"]
    assert left_out == [
        ("r/1", "A duplicate of r/0."),
        ("r/2", "Repeats the seed of r/0, with 50.0% against 25.0%."),
    ]


def test_iid_stands_beside_every_split_of_its_data(tmp_path):
    contents = results(method="iid"), results(), results(tasks=4), results(CIFAR, "iid")
    methods = {
        each.title: [group.first.method for group in each.groups]
        for each in compare(write_runs(tmp_path, *contents))
    }
    assert methods == {
        "cifar100: 100 classes, 1 task, 32 px": ["iid"],
        "photos: 4 classes, 2 tasks, 16 px": ["iid", "gps"],
        "photos: 4 classes, 4 tasks, 16 px": ["iid", "gps"],
    }


def test_the_gain_needs_equal_settings_at_two_resolutions(tmp_path):
    cifar = [results(CIFAR, m, buffer=k) for m in ("gps", "scr") for k in (20, 100, 500)]
    unequal = [results(TINY), results(TINY, "scr", replay_batch_size=10)]
    assert resolution_pairs(compare(write_runs(tmp_path / "a", *cifar, *unequal))) == []
    runs = write_runs(tmp_path / "b", *unequal, results(TINY, "scr"), *cifar)
    pairs = [
        [(group.first.method, group.buffer, group.options["replay_batch_size"]) for group in pair]
        for pair in resolution_pairs(compare(runs))
    ]
    assert pairs == [[("scr", k, 100), ("gps", k, 100)] for k in (100, 200)]
