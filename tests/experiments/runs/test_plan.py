from pathlib import Path

import numpy as np
import pytest

from gps_keras.experiments.runs.config import RunConfig
from gps_keras.experiments.runs.plan import make_plan
from gps_keras.experiments.runs.tasks import default_task_count
from tests.helpers import refused


def plan_of(photos, **settings):
    return make_plan(RunConfig(str(photos), **settings))


def pixels(selection):
    return {selection.images[row].tobytes() for row in selection.rows}


@pytest.mark.parametrize(
    ("classes", "tasks"),
    [
        (1, 1),
        (3, 1),
        (4, 2),
        (10, 5),
        (20, 5),
        (100, 10),
        (101, 11),
        (200, 20),
        (1000, 100),
        (1001, 5),
    ],
)
def test_default_task_counts_include_the_papers(classes, tasks):
    assert default_task_count(classes) == tasks


@pytest.mark.parametrize("seed", range(4))
def test_uneven_classes_are_spread_and_each_image_comes_once_under_its_own_name(photos, seed):
    plan = plan_of(photos, tasks=3, seed=seed)
    assert [len(task.classes) for task in plan.tasks] == [2, 2, 1]
    assert plan.classes == [name for task in plan.tasks for name in task.classes]
    assert sorted(np.concatenate([task.train.rows for task in plan.tasks])) == list(range(60))
    for task in plan.tasks:
        for part, per_class in ((task.train, 12), (task.test, 6)):
            names = [plan.classes[label] for label in part.labels]
            assert names == ["abcde"[row // per_class] for row in part.rows]


def test_the_seed_decides_the_orders_but_not_which_images_are_used(photos):
    first, second = (
        plan_of(photos, tasks=1, max_per_class=4, max_classes=4, seed=s) for s in (0, 1)
    )
    assert first.classes != second.classes
    assert first.folder != second.folder
    assert pixels(first.tasks[0].train) == pixels(second.tasks[0].train)
    assert len(first.tasks[0].train.rows) == 16
    assert plan_of(photos, shuffle_classes=False).classes == list("abcde")


def test_a_holdout_comes_out_of_the_training_images(photos):
    whole, held = plan_of(photos, tasks=1).tasks[0], plan_of(photos, tasks=1, holdout=0.25).tasks[0]
    assert (len(held.train.rows), len(held.test.rows)) == (45, 15)
    assert pixels(held.train) | pixels(held.test) == pixels(whole.train)


def test_defaults_are_filled_in(photos):
    config = plan_of(photos, method="scr", factor=2).config
    assert (config.buffer, config.factor, config.tasks, config.image_size) == (5, 1, 2, 8)
    assert (config.batch_size, config.replay_batch_size, config.learning_rate) == (10, 100, 0.1)
    assert Path(config.output_dir).parent == Path("runs")


@pytest.mark.parametrize(
    ("settings", "cause"),
    [
        ({"tasks": 6}, "more than the 5 classes"),
        ({"factor": 9}, "larger than the images"),
        ({"buffer": 0}, "too small for one mosaic"),
        ({"buffer": 10**12}, "more than this machine has"),
        ({"max_classes": 1}, "two classes"),
        ({"holdout": 0.99}, "no training image"),
        ({"learning_rate": float("nan")}, "--learning_rate"),
        ({"seed": -1}, "--seed"),
        ({"output_dir": "a\n--seed=1"}, "line break"),
        ({"continue_from": "nowhere"}, "does not exist"),
        ({"continue_from": "~no_such_user/run"}, "does not exist"),
        ({"class_list": "~no_such_user/list"}, "no_such_user"),
        ({"method": "mir", "candidates": 5}, "fewer than the 10 images"),
    ],
)
def test_bad_settings_name_their_cause(photos, settings, cause):
    with refused(cause):
        plan_of(photos, **settings)
