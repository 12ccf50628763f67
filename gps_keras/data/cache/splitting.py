"""The order of the rows, and the test split for classes that came without one."""

import collections
from collections.abc import Collection, Iterator, Mapping, Sequence
from typing import NamedTuple

from gps_keras.data.cache.decoding import Row
from gps_keras.utils.errors import InputError
from gps_keras.utils.text import counted, folded, some


class Arrangement(NamedTuple):
    """`order` lists the rows: `train_count` for training, then those for testing."""

    class_names: list[str]
    order: list[int]
    train_count: int
    notes: list[str]


def arrange(rows: Sequence[Row], test_share: float | None) -> Arrangement:
    """Orders each class by the hash of its pixels, and holds out the first where needed.

    The hash acts as a shuffle with a fixed seed, which file names and containers cannot affect.
    Copies of an image stay on one side. With no `test_share`, every row is for testing.
    """
    if test_share is None:
        order = sorted(range(len(rows)), key=lambda n: (rows[n].class_name, rows[n].digest))
        return Arrangement(sorted({row.class_name for row in rows}), order, 0, [])
    owners = collections.defaultdict(set)
    for row in rows:
        owners[row.digest].add((row.class_name, row.is_test))
    train: dict[str, list[int]] = collections.defaultdict(list)
    test: dict[str, list[int]] = collections.defaultdict(list)
    for index in sorted(range(len(rows)), key=lambda index: rows[index].digest):
        (test if rows[index].is_test else train)[rows[index].class_name].append(index)
    refuse_test_only(test.keys() - train.keys())

    untested = train.keys() - test.keys()
    left = {name: {rows[index].digest for index in train[name]} for name in train}
    held_out: set[bytes] = set()
    for name in sorted(untested):
        digests = [rows[index].digest for index in train[name]]
        wanted = max(1, round(test_share * len(digests)))
        for digest in digests:
            if wanted <= 0:
                break
            # Every copy goes, whichever class has it, so none may be left without an image.
            if all(n in untested and len(left[n]) > (digest in left[n]) for n, _ in owners[digest]):
                held_out.add(digest)
                for owner, _ in owners[digest]:
                    left[owner].discard(digest)
                wanted -= 1
    for name in untested:
        test[name] = [index for index in train[name] if rows[index].digest in held_out]
        train[name] = [index for index in train[name] if rows[index].digest not in held_out]
    if lone := [name for name in untested if not test[name]]:
        raise InputError(
            f"Only one image in the class {some(lone)}, copies aside, but a class needs one to "
            "learn from and one to test on. Add images or remove the class."
        )

    notes = [*_copies(rows, owners), *_lookalikes(train)]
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


def _copies(rows: Sequence[Row], owners: Mapping[bytes, set[tuple[str, bool]]]) -> Iterator[str]:
    """Names the identical images that flatter the score or contradict each other."""
    leaked = [r for r in rows if r.is_test and any(not test for _, test in owners[r.digest])]
    mixed = [r for r in rows if len({name for name, _ in owners[r.digest]}) > 1]
    for found, fault, differs in (
        (leaked, "in the test split and in training too, which flatters the accuracy", "is_test"),
        (mixed, "with an identical image in another class", "class_name"),
    ):
        if found:
            one = min(found, key=lambda row: row.origin)
            twins = (row for row in rows if row.digest == one.digest)
            other = next(row for row in twins if getattr(row, differs) != getattr(one, differs))
            names = some(row.origin or f"an image of {row.class_name}" for row in (one, other))
            yield f"Found {counted(len(found), 'image')} {fault}. One such pair: {names}."


def _lookalikes(names: Collection[str]) -> Iterator[str]:
    counts = collections.Counter(map(folded, names))
    if alike := [name for name in names if counts[folded(name)] > 1]:
        yield f"These separate classes differ only in case or spacing: {some(alike, 8)}."
