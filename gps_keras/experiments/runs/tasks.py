"""Cutting a data set into a sequence of tasks."""

import collections
import dataclasses
import hashlib
import json
import math
import os
import re
from collections.abc import Sequence

import numpy as np

from gps_keras.data import ImageSet, Split
from gps_keras.data.io.text import read_lines
from gps_keras.data.io.tree import DiskFile
from gps_keras.experiments.runs.config import RunConfig
from gps_keras.experiments.runs.streams import blurred, long_tail
from gps_keras.migrations.runs import CURRENT_RULES, Rules
from gps_keras.utils.errors import InputError
from gps_keras.utils.text import a_few, refuse_lookalikes

_CLASSES_PER_TASK = 10
_TASKS_FOR_FEW_CLASSES = 5
# Every earlier task is tested after each task, so the work grows with the square of their number.
_MOST_TASKS_OF_TEN = 100


@dataclasses.dataclass(frozen=True, eq=False)
class Selection:
    """Rows of an image array in the order of use, and the learner's label for each.

    It can be sliced as an array of those images would be, and reads only the slice.
    """

    images: np.ndarray
    rows: np.ndarray
    labels: np.ndarray
    origins: tuple[str, ...]

    def __len__(self) -> int:
        return len(self.rows)

    def __getitem__(self, part: slice) -> np.ndarray:
        return np.asarray(self.images[self.rows[part]])


@dataclasses.dataclass(frozen=True)
class Task:
    """`classes` are its own, and it is tested on them. A blurry one also trains on others."""

    classes: list[str]
    train: Selection
    test: Selection


def default_task_count(classes: int, limited: bool = True) -> int:
    """Ten classes per task, as in the paper. With very few or very many classes, five tasks."""
    tens = math.ceil(classes / _CLASSES_PER_TASK)
    return max(
        0 if limited and tens > _MOST_TASKS_OF_TEN else tens,
        min(_TASKS_FOR_FEW_CLASSES, classes // 2),
    )


def read_class_order(config: RunConfig, data: ImageSet) -> str | None:
    """--class_order as a JSON list of names, so that a run's flags need no other file."""
    if not (text := config.class_order):
        return None
    if os.path.isfile(text):  # noqa: PTH113 (a long list is too long for a file name)
        text = "\n".join(line for _, line in read_lines(DiskFile(text)))
    names = data.class_names[: config.max_classes]
    try:
        items = [str(item) for item in json.loads(text)]
    except (ValueError, TypeError):
        items = text.splitlines()
        if not set(items) <= set(names):
            words = re.split(r"[,;\n\t]" if re.search(r"[^\d\s]", text) else r"\s", text)
            items = list(filter(None, (word.strip("[]'\" ") for word in words)))
    if not set(items) <= set(names):
        places = {str(place): name for place, name in enumerate(names)}
        items = [places.get(item, item) for item in items]
    for fault, found in {
        "has the unknown": set(items) - set(names),
        "repeats": {item for item, times in collections.Counter(items).items() if times > 1},
        "leaves out": set(names) - set(items),
    }.items():
        if found:
            raise InputError(
                f"--class_order {fault} {a_few(found)}. List each class once, by name or from 0, "
                "or give an existing file that does."
            )
    return json.dumps(items)


def make_tasks(
    data: ImageSet, config: RunConfig, known: Sequence[str], rules: Rules = CURRENT_RULES
) -> tuple[list[Task], list[str]]:
    """Returns the tasks, and all class names by label: `known` ones, then new ones as learnt."""
    names = data.class_names[: config.max_classes]
    count, first = len(names), config.first_task_classes
    refuse_lookalikes(known, names)
    if first and not (1 < (config.tasks or 2) <= count - first + 1):
        raise InputError(
            f"--first_task_classes={first} must leave some of the {count} classes for each later "
            "task. Lower it, or change --tasks, which counts the first."
        )
    task_count = config.tasks or default_task_count(
        count - (first or 0), rules.limits_tasks
    ) + bool(first)
    if count < 2 and not known:
        raise InputError("A classifier needs two classes. Raise --max_classes.")
    if task_count > count:
        raise InputError(f"--tasks={task_count} is more than the {count} classes. Use fewer tasks.")
    generator = np.random.default_rng(config.seed)
    order = generator.permutation(count) if config.shuffle_classes else np.arange(count)
    if config.class_order:
        places = {name: place for place, name in enumerate(names)}
        order = np.array([places[name] for name in json.loads(config.class_order)])
    groups = np.array_split(order[first:], task_count - bool(first))

    labels = {name: label for label, name in enumerate(known)}
    relabel = np.zeros(count, np.int64)
    for index in order:
        relabel[index] = labels.setdefault(data.class_names[index], len(labels))

    def select(split: Split, rows: np.ndarray) -> Selection:
        return Selection(split.images, rows, relabel[split.labels[rows]], split.origins)

    train_rows, test_rows = (
        _rows_by_class(x, len(data.class_names)) for x in (data.train, data.test)
    )
    # Not the run's seed: runs that differ only in their seed must use the same images.
    train_rows = [np.random.default_rng(0).permutation(rows) for rows in train_rows[:count]]
    if config.holdout:
        train_rows, test_rows = _hold_out(data, train_rows, config.holdout, bool(known))
    train_rows = long_tail([rows[: config.max_per_class] for rows in train_rows], config.imbalance)
    groups = [order[:first], *groups] if first else groups
    streams = [[train_rows[index] for index in classes] for classes in groups]
    if config.stream == "blurry":
        streams = blurred(streams, config.disjoint_share or 0, config.blur or 0, generator)
    tasks = []
    for classes, train in zip(groups, streams, strict=True):
        test = [test_rows[index] for index in classes]
        passes = [generator.permutation(np.concatenate(train)) for _ in range(config.epochs or 1)]
        tasks.append(
            Task(
                [data.class_names[index] for index in classes],
                select(data.train, np.concatenate(passes)),
                select(data.train if config.holdout else data.test, np.concatenate(test)),
            )
        )
    return tasks, list(labels)


def _rows_by_class(split: Split, classes: int) -> list[np.ndarray]:
    ends = np.cumsum(np.bincount(split.labels, minlength=classes))
    return np.split(np.argsort(split.labels, kind="stable"), ends[:-1])


def _hold_out(
    data: ImageSet, classes: Sequence[np.ndarray], share: float, growing: bool
) -> tuple[list[np.ndarray], list[np.ndarray]]:
    """Each class's rows to learn from and to test on. Copies of a held-out image go with it."""
    train, test, groups = [], [], data.train.groups
    for name, rows in zip(data.class_names, classes, strict=False):
        wanted = max(1, round(share * len(rows)))
        copies = [hashlib.sha256(data.train.images[row].tobytes()).digest() for row in rows]
        held_out: set = set(copies[:wanted])
        is_test = np.array([each in held_out for each in copies])
        if groups is not None and 1 < len(sizes := collections.Counter(groups[rows])) < len(
            set(copies)
        ):
            held_out = set()
            for group, size in sizes.items():
                if wanted > 0 and len(held_out) + 1 < len(sizes) and 2 * size <= len(rows):
                    held_out.add(group)
                    wanted -= size
            is_test = np.isin(groups[rows], list(held_out))
        if is_test.all() and not growing:
            raise InputError(
                f"--holdout={share} leaves {name!r} no training image. Lower it, or add images."
            )
        is_test &= not is_test.all()
        train.append(rows[~is_test])
        test.append(rows[is_test])
    return train, test
