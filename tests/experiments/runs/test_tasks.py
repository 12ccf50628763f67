import shutil

import pytest

from gps_keras import InputError
from gps_keras.data import load_dataset
from gps_keras.experiments.runs.config import RunConfig
from gps_keras.experiments.runs.plan import make_plan
from gps_keras.experiments.runs.tasks import make_tasks
from tests.helpers import refused, write_classes


def classes(photos, **settings):
    return ["".join(task.classes) for task in make_plan(RunConfig(str(photos), **settings)).tasks]


@pytest.mark.parametrize(
    "order", ["e,a,c,b,d", "[4, 0, 2, 1, 3]", "4 0 2 1 3", "['e', 'a','c','b','d']"]
)
def test_a_given_order_and_a_larger_first_task(photos, order, tmp_path):
    (tmp_path / "order.txt").write_text("# Mine\n" + order.replace(",", "\n"), "utf-16")
    for given in (order, str(tmp_path / "order.txt")):
        assert classes(photos, class_order=given, first_task_classes=3, tasks=3) == [
            "eac",
            "b",
            "d",
        ]
    config = make_plan(RunConfig(str(photos), class_order=order)).config
    assert (
        make_plan(config).identity
        == make_plan(RunConfig(str(photos), class_order="e,a,c,b,d")).identity
    )


def test_fifty_classes_and_then_tens(tmp_path):
    write_classes(tmp_path, {chr(0x4E00 + n): n for n in range(100)}, 1, 1, size=2)
    assert list(map(len, classes(tmp_path, first_task_classes=50))) == [50] + [10] * 5


@pytest.mark.parametrize(
    ("settings", "cause"),
    [
        ({"class_order": "a,b,c,d"}, "leaves out 'e'"),
        ({"class_order": "a,b,c,d,e,a"}, "repeats 'a'"),
        ({"class_order": "1,2,3,4,5"}, "unknown '5'"),
        ({"first_task_classes": 5}, "must leave some"),
        ({"first_task_classes": 4, "tasks": 3}, "must leave some"),
        ({"first_task_classes": 2, "tasks": 1}, "counts the first"),
    ],
)
def test_bad_protocols(photos, settings, cause):
    with refused(cause):
        classes(photos, **settings)


def test_another_spelling_of_a_learnt_class_is_refused(photos):
    with pytest.raises(InputError, match="'a' differs from the learnt 'A '"):
        make_tasks(load_dataset(str(photos)), RunConfig(), known=["A ", "z"])


def test_copies_do_not_straddle_the_holdout(tmp_path):
    write_classes(tmp_path, {"a": 0, "b": 1})
    for file in list(tmp_path.glob("train/*/*")):
        shutil.copy(file, file.with_stem(f"{file.stem} copy"))
    (task,) = make_plan(RunConfig(str(tmp_path), holdout=0.25, tasks=1)).tasks
    train, test = ({x.images[row].tobytes() for row in x.rows} for x in (task.train, task.test))
    assert (len(train | test), train & test) == (24, set())
