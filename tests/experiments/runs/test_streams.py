"""Blurry tasks and the long tail: their counts against the definitions, and exact resuming."""

import dataclasses
import signal

import numpy as np
import pytest

from gps_keras.data import ImageSet, Split
from gps_keras.experiments.runs import training
from gps_keras.experiments.runs.config import RunConfig
from gps_keras.experiments.runs.plan import make_plan
from gps_keras.experiments.runs.run import run
from gps_keras.experiments.runs.tasks import make_tasks
from gps_keras.methods.table import BUILT_IN
from gps_keras.utils.errors import RunError
from tests.experiments.runs.watching import at_step, weights
from tests.helpers import refused


def tasks_of(sizes, **settings):
    """The tasks, and how many images of each class by name each one streams."""

    def split(counts):
        labels = np.repeat(np.arange(len(counts)), counts)
        return Split(np.zeros((len(labels), 1, 1, 3), "uint8"), labels)

    names = tuple(f"{n:03}" for n in range(len(sizes)))
    data = ImageSet("made up", names, split(sizes), split([2] * len(sizes)), "", None, ())
    tasks, classes = make_tasks(data, RunConfig(**settings), [])
    for task in tasks:
        assert [classes[n] for n in task.train.labels] == [
            names[n] for n in data.train.labels[task.train.rows]
        ]
        assert sorted(classes[n] for n in task.test.labels) == sorted(2 * task.classes)
    counts = [np.bincount(data.train.labels[x.train.rows], minlength=len(sizes)) for x in tasks]
    return tasks, np.array(counts)


def rows_of(tasks):
    return np.concatenate([task.train.rows for task in tasks])


def test_the_papers_blurry_cifar100_has_ten_disjoint_and_ten_blurry_classes_a_task():
    settings = {"stream": "blurry", "disjoint_share": 0.5, "blur": 0.1, "tasks": 5}
    tasks, counts = tasks_of([500] * 100, **settings)
    for task, row in zip(tasks, counts, strict=True):
        own = np.isin(np.arange(100), list(map(int, task.classes)))
        assert sorted(row[own]) == [450] * 10 + [500] * 10
        assert (row[~own] == 0).sum() == np.isin(row[~own], [12, 13]).sum() == 40
        # The visitors are spread through the task, and do not come in a block.
        places = np.flatnonzero(np.bincount(task.train.labels)[task.train.labels] < 450)
        assert abs(places.mean() / len(task.train) - 0.5) < 4 / np.sqrt(12 * len(places))


@pytest.mark.parametrize("seed", range(20))
def test_any_blurry_stream_keeps_to_its_definition(seed):
    random = np.random.default_rng(seed)
    sizes, count = random.integers(30, 90, random.integers(8, 30)), int(random.integers(2, 7))
    share, blur = random.choice([0, 0.3, 0.5, 1]), random.choice([0.1, 0.35, 1])
    common = {"tasks": count, "seed": seed, "first_task_classes": [None, 3][seed % 2]}
    tasks, counts = tasks_of(sizes, stream="blurry", disjoint_share=share, blur=blur, **common)
    disjoint, plain = tasks_of(sizes, **common)
    assert [task.classes for task in tasks] == [task.classes for task in disjoint]
    assert sorted(rows_of(tasks)) == list(range(sizes.sum()))
    home = plain > 0
    left = (counts * ~home).sum(0)
    assert abs((left == 0).sum() - share * len(sizes)) <= 0.5
    assert (np.abs((home & (left == 0)).sum(1) - share * home.sum(1)) <= 1).all()
    assert (np.abs(left - blur * sizes)[left > 0] <= 0.5).all()
    assert (np.abs(counts - left / (count - 1))[~home] < 1).all()


@pytest.mark.parametrize(
    ("sizes", "imbalance", "total"), [([500] * 100, 100, 10_847), ([5000] * 10, 100, 12_406)]
)
def test_the_long_tail_has_the_published_counts_of_cifar_lt(sizes, imbalance, total):
    first, counts = tasks_of(sizes, imbalance=imbalance)
    counts = counts.sum(0)
    assert (counts.sum(), counts[0], counts[-1]) == (total, sizes[0], sizes[0] // imbalance)
    other, _ = tasks_of(sizes, imbalance=imbalance, seed=1)
    assert sorted(rows_of(first)) == sorted(rows_of(other))
    assert first[0].classes != other[0].classes


def test_the_tail_follows_the_sizes_of_the_classes_and_the_blur_follows_the_tail():
    assert list(tasks_of([30, 80, 5, 50], imbalance=8)[1].sum(0)) == [20, 80, 5, 40]
    blurry = {"stream": "blurry", "disjoint_share": 0, "blur": 0.25, "shuffle_classes": False}
    _, counts = tasks_of([99] * 4, imbalance=8, max_per_class=32, tasks=2, **blurry)
    assert counts.tolist() == [[24, 12, 2, 1], [8, 4, 6, 3]]


@pytest.mark.parametrize(
    ("settings", "cause"),
    [
        ({"imbalance": 0.01}, "--imbalance must be at least 1"),
        ({"imbalance": float("nan")}, "--imbalance must be at least 1"),
        ({"imbalance": 13}, "no image, since the largest has 12"),
        ({"stream": "blurred"}, "--stream must be disjoint or blurry"),
        ({"stream": "blurry", "blur": 10}, "--blur must be from 0 to 1"),
        ({"stream": "blurry", "disjoint_share": -1}, "--disjoint_share must be from 0 to 1"),
        ({"stream": "blurry", "tasks": 1}, "needs two or more tasks"),
        ({"stream": "blurry", "blur": 1, "max_classes": 2, "tasks": 2}, "leaves a task no image"),
        ({"test_every": 6}, "more than the run's 5 steps"),
    ],
)
def test_a_stream_that_cannot_be_is_refused(photos, settings, cause):
    with refused(cause):
        make_plan(RunConfig(str(photos), **settings))


def test_a_blur_without_a_blurry_stream_is_named(photos):
    plan = make_plan(RunConfig(str(photos), blur=0.3))
    assert plan.notes == ["--blur does not apply to a disjoint stream."]
    assert plan.identity == make_plan(RunConfig(str(photos))).identity


@pytest.mark.parametrize("stream", [{"stream": "blurry", "blur": 0.4}, {"imbalance": 3}])
def test_a_stream_resumes_exactly(stream, photos, tmp_path, monkeypatch):
    whole = RunConfig(str(photos), batch_size=4, output_dir=str(tmp_path / "whole"), **stream)
    broken = dataclasses.replace(whole, output_dir=str(tmp_path / "broken"))
    with monkeypatch.context() as patch, pytest.raises(RunError, match="resumes"):
        at_step(patch, 6, lambda _: signal.raise_signal(signal.SIGTERM))
        run(broken)
    results = run(broken)
    assert results["accuracy_matrix"] == run(whole)["accuracy_matrix"]
    assert all(map(np.array_equal, weights(broken), weights(whole)))
    counts = [12, 9, 6, 5, 4] if "imbalance" in stream else [12] * 5
    assert results["class_images"] == dict(zip("abcde", counts, strict=True))


def test_just_the_methods_that_act_on_a_task_end_say_so(photos):
    told = set()
    for name in (name for name, method in BUILT_IN.items() if not method.frozen):
        plan = make_plan(RunConfig(str(photos), method=name, stream="blurry"))
        remarks = " ".join(training._remarks(plan, training.build_learner(plan)))
        told |= {name} if "told of the 2 nominal ends" in remarks else set()
    assert told == {"agem", "ewc", "lwf", "ssd"}
