"""Streams that are harder than disjoint tasks of equal classes: a long tail, and blurry tasks."""

from collections.abc import Sequence

import numpy as np

from gps_keras.utils.errors import InputError


def long_tail(classes: Sequence[np.ndarray], imbalance: float) -> list[np.ndarray]:
    """Each class's first rows, in numbers that fall by one ratio from the largest class on.

    Classes of one size are ranked as they come, as in CIFAR-LT (Cui et al., 2019).
    """
    sizes = np.array([len(rows) for rows in classes])
    if max(1, sizes.max()) < imbalance:
        raise InputError(
            f"--imbalance={imbalance:g} would leave the smallest class no image, since the "
            f"largest has {sizes.max():,}. Lower it."
        )
    ranks = np.argsort(np.argsort(-sizes, kind="stable"))
    # Rounding must not take a whole number down to the next.
    counts = sizes.max() * imbalance ** (-ranks / max(1, len(sizes) - 1)) + 1e-9
    return [rows[: int(count)] for rows, count in zip(classes, counts, strict=True)]


def blurred(
    tasks: Sequence[Sequence[np.ndarray]],
    disjoint_share: float,
    blur: float,
    generator: np.random.Generator,
) -> list[list[np.ndarray]]:
    """Each task's rows in i-Blurry (arXiv 2110.10031), from the rows of each of its own classes.

    The disjoint classes are spread evenly over the tasks, and so are the rows that leave a task.
    """
    if len(tasks) < 2:
        raise InputError("--stream=blurry needs two or more tasks. Raise --tasks.")
    ends = np.round(disjoint_share * np.cumsum([0, *map(len, tasks)]))
    streams: list[list[np.ndarray]] = [[] for _ in tasks]
    for home, classes in enumerate(tasks):
        is_disjoint = generator.permutation(len(classes)) < ends[home + 1] - ends[home]
        for rows, stays in zip(map(generator.permutation, classes), is_disjoint, strict=True):
            leaving = 0 if stays else round(blur * len(rows))
            streams[home].append(rows[leaving:])
            others = generator.permutation(np.delete(np.arange(len(tasks)), home))
            for task, part in zip(others, np.array_split(rows[:leaving], len(others)), strict=True):
                streams[task].append(part)
    if not all(any(map(len, parts)) for parts in streams):
        raise InputError(f"--blur={blur} leaves a task no image. Lower it, or add images.")
    return streams
