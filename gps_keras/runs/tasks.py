"""Cutting a data set into a sequence of tasks."""

import dataclasses
import math
from collections.abc import Sequence

import numpy as np

from gps_keras.data import ImageSet, Split
from gps_keras.runs.config import RunConfig
from gps_keras.utils.errors import InputError

_CLASSES_PER_TASK = 10
_TASKS_FOR_FEW_CLASSES = 5


@dataclasses.dataclass(frozen=True, eq=False)
class Selection:
    """Rows of an image array in the order of use, and the learner's label for each."""

    images: np.ndarray
    rows: np.ndarray
    labels: np.ndarray


@dataclasses.dataclass(frozen=True)
class Task:
    classes: list[str]
    train: Selection
    test: Selection


def default_task_count(classes: int) -> int:
    """Ten classes a task, as in the paper, or five tasks of at least two if that gives more."""
    return max(math.ceil(classes / _CLASSES_PER_TASK), min(_TASKS_FOR_FEW_CLASSES, classes // 2))


def make_tasks(
    data: ImageSet, config: RunConfig, known: Sequence[str]
) -> tuple[list[Task], list[str]]:
    """Returns the tasks, and all class names by label: `known` ones, then new ones as learnt."""
    count = min(len(data.class_names), config.max_classes or len(data.class_names))
    task_count = config.tasks or default_task_count(count)
    if count < 2 and not known:
        raise InputError("A classifier needs two classes. Raise --max_classes.")
    if task_count > count:
        raise InputError(f"--tasks={task_count} is more than the {count} classes. Use fewer tasks.")
    generator = np.random.default_rng(config.seed)
    order = generator.permutation(count) if config.shuffle_classes else np.arange(count)

    labels = {name: label for label, name in enumerate(known)}
    relabel = np.zeros(count, np.int64)
    for index in order:
        relabel[index] = labels.setdefault(data.class_names[index], len(labels))

    def select(split: Split, rows: np.ndarray) -> Selection:
        return Selection(split.images, rows, relabel[split.labels[rows]])

    tasks = []
    for classes in np.array_split(order, task_count):
        train, test = zip(*(_rows_of_class(data, index, config) for index in classes), strict=True)
        passes = [generator.permutation(np.concatenate(train)) for _ in range(config.epochs or 1)]
        tasks.append(
            Task(
                [data.class_names[index] for index in classes],
                select(data.train, np.concatenate(passes)),
                select(data.train if config.holdout else data.test, np.concatenate(test)),
            )
        )
    return tasks, list(labels)


def _rows_of_class(data: ImageSet, index: int, config: RunConfig) -> tuple[np.ndarray, np.ndarray]:
    # Not the run's seed: runs that differ only in their seed must use the same images.
    train = np.random.default_rng(0).permutation(np.flatnonzero(data.train.labels == index))
    test = np.flatnonzero(data.test.labels == index)
    if config.holdout:
        test, train = np.split(train, [max(1, round(config.holdout * len(train)))])
        if not len(train):
            raise InputError(
                f"--holdout={config.holdout} leaves {data.class_names[index]!r} no training image. "
                "Lower it, or add images."
            )
    return train[: config.max_per_class], test
