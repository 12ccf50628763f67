"""The order of the rows, and the test split for classes that came without one."""

import collections
from collections.abc import Collection, Sequence
from typing import NamedTuple

from gps_keras.data.cache.decoding import Row
from gps_keras.data.io.messages import some
from gps_keras.utils.errors import InputError
from gps_keras.utils.text import counted


class Arrangement(NamedTuple):
    """`order` lists the rows: `train_count` for training, then those for testing."""

    class_names: list[str]
    order: list[int]
    train_count: int
    notes: list[str]


def arrange(rows: Sequence[Row], test_share: float) -> Arrangement:
    """Orders each class by the hash of its pixels, and holds out the first where needed.

    The hash acts as a shuffle with a fixed seed, which file names and containers cannot affect.
    """
    train: dict[str, list[int]] = collections.defaultdict(list)
    test: dict[str, list[int]] = collections.defaultdict(list)
    for index in sorted(range(len(rows)), key=lambda index: rows[index].digest):
        (test if rows[index].is_test else train)[rows[index].class_name].append(index)
    refuse_test_only(test.keys() - train.keys())

    untested = train.keys() - test.keys()
    if lone := [name for name in untested if len(train[name]) == 1]:
        raise InputError(
            f"Only one image in the class {some(lone)}, but a class needs one to learn from and "
            "one to test on. Add images or remove the class."
        )
    for name in untested:
        held_out = max(1, round(test_share * len(train[name])))
        test[name], train[name] = train[name][:held_out], train[name][held_out:]

    notes = []
    if untested:
        scope = (
            "No test split" if untested == train.keys() else f"No test images of {some(untested)}"
        )
        total = counted(sum(len(test[name]) for name in untested), "image")
        notes.append(
            f"{scope}: held out {test_share:.0%} of each class ({total}), "
            "the same ones for every --seed."
        )
    names = sorted(train)
    order = [index for split in (train, test) for name in names for index in split[name]]
    return Arrangement(names, order, sum(map(len, train.values())), notes)


def refuse_test_only(names: Collection[str]) -> None:
    if names:
        raise InputError(
            f"The class {some(names)} is only in the test split. Add training images under "
            "exactly that name, or remove it from the test split."
        )
