"""The order of the rows, and the test split for classes that came without one."""

import collections
from collections.abc import Collection, Hashable, Iterator, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from gps_keras.data.cache.decoding import Row
from gps_keras.data.near_copies import SKETCH_BYTES, near_copy_groups
from gps_keras.utils.errors import InputError
from gps_keras.utils.messages import joined, message
from gps_keras.utils.text import a_few, counted


class Arrangement(NamedTuple):
    """The numbers of the rows in each split, in the order in which they are stored.

    Attributes:
        train_groups: Each training row's group of near-copies. Empty if there are none.
        regrouped: Whether near-copies changed the test split.
    """

    train: list[int]
    test: list[int]
    notes: list[str]
    train_groups: list[int]
    regrouped: bool


def arrange(
    rows: Sequence[Row], test_share: float | None, by_group: bool, growing: bool
) -> Arrangement:
    """Orders each class by the hash of its pixels, and holds out the first where needed.

    The hash acts as a shuffle with a fixed seed, which file names and containers cannot affect.
    Copies of an image stay on one side, and with `by_group` so do its near-copies. With no
    `test_share`, every row is for testing. If `growing`, a class may go without a test image.
    """
    order = sorted(range(len(rows)), key=lambda n: (rows[n].class_name, rows[n].digest))
    names = {row.class_name for row in rows}
    if test_share is None:
        return Arrangement([], order, [], [], False)
    refuse_test_only(names - {row.class_name for row in rows if not row.is_test})
    untested = names - {row.class_name for row in rows if row.is_test}
    digests = [row.digest for row in rows]
    sketches = np.frombuffer(b"".join(row.sketch for row in rows), np.uint8)
    families = np.array([row.family for row in rows], np.uint64)
    groups = near_copy_groups(sketches.reshape(-1, SKETCH_BYTES), families).tolist()

    held_out = plain = _hold_out(rows, order, digests, dict.fromkeys(untested, test_share), set())
    if by_group and len(set(groups)) < len(set(digests)):
        held_out = _hold_out(rows, order, groups, dict.fromkeys(untested, test_share), set(), True)
        # A class that is all one burst is still tested, with a note.
        unsplit = untested - {rows[n].class_name for n in held_out}
        held_out = _hold_out(rows, order, digests, dict.fromkeys(unsplit, test_share), held_out)
    lone = untested - {rows[n].class_name for n in held_out}
    if lone and not growing:
        raise InputError(
            f"Only one image in the class {a_few(lone)}, copies aside, but a class needs one to "
            "learn from and one to test on. Add images or remove the class."
        )
    train = [n for n in order if not rows[n].is_test and n not in held_out]
    test = [n for n in order if rows[n].is_test or n in held_out]

    notes = list(_copies(rows))
    if held_out:
        scope = f"No test images of {a_few(untested)}"
        cause = "No test split" if untested == names else scope
        held = f"held out {test_share:.0%} of each class ({counted(len(held_out), 'image')})"
        notes.append(joined([f"{cause}: {held},", message("the same ones for every {--seed}.")]))
    if lone:
        notes.append(f"Too few different images to test on, so all are learnt: {a_few(lone)}.")
    notes += _near_copies(rows, groups, train, test, bool(held_out) and by_group)
    train_groups = [groups[n] for n in train]
    if not by_group or len(set(train_groups)) == len({digests[n] for n in train}):
        train_groups = []
    return Arrangement(train, test, notes, train_groups, held_out != plain)


def _hold_out(
    rows: Sequence[Row],
    order: Sequence[int],
    groups: Sequence[Hashable],
    shares: Mapping[str, float],
    earlier: set[int],
    by_size: bool = False,
) -> set[int]:
    """Adds to `earlier` the rows of each class's first groups, up to the class's share.

    With `by_size` a group counts as all its images, and otherwise as one.
    """
    members = collections.defaultdict(list)
    left: dict[str, list[int]] = collections.defaultdict(list)
    for n in order:
        members[groups[n]].append(n)
        if rows[n].class_name in shares:
            left[rows[n].class_name].append(n)
    counts = collections.Counter({name: len(each) for name, each in left.items()})
    held_out, refused = set(earlier), set()
    for name, own in left.items():
        wanted = max(1, round(shares[name] * len(own)))
        for n in own:
            if wanted <= 0:
                break
            if n not in held_out and groups[n] not in refused:
                taken = collections.Counter(rows[m].class_name for m in members[groups[n]])
                # Every copy goes, whichever class has it, so none may be left without an image.
                # A large group is passed over: the class would be learnt from the few others.
                if all(counts[c] > k for c, k in taken.items()) and not (
                    by_size and 2 * taken[name] > len(own)
                ):
                    held_out.update(members[groups[n]])
                    counts.subtract(taken)
                    wanted -= taken[name] if by_size else 0
                else:
                    refused.add(groups[n])
            wanted -= n in held_out and not by_size
    return held_out


def _near_copies(
    rows: Sequence[Row], groups: Sequence[int], train: list[int], test: list[int], made: bool
) -> Iterator[str]:
    """Counts the near-copies that a split `made` here kept together, and those on both sides."""
    distinct = collections.Counter(
        {row.digest: g for row, g in zip(rows, groups, strict=True)}.values()
    )
    if made and (sizes := [size for size in distinct.values() if size > 1]):
        yield (
            f"Found {counted(sum(sizes), 'image')} in {counted(len(sizes), 'group')} of "
            "near-copies or of one source. The split keeps a group on one side where it can."
        )
    twins, learnt = {groups[n]: rows[n] for n in train}, {rows[n].digest for n in train}
    if leaked := [n for n in test if groups[n] in twins and rows[n].digest not in learnt]:
        pair = rows[leaked[0]], twins[groups[leaked[0]]]
        yield (
            f"Found {counted(len(leaked), 'test image')} with a near-copy in training, which "
            f"flatters the accuracy. One such pair: {_named(pair)}."
        )


def _named(rows: Sequence[Row]) -> str:
    return a_few(row.origin or f"an image of {row.class_name}" for row in rows)


def refuse_test_only(names: Collection[str]) -> None:
    if names:
        raise InputError(
            f"The class {a_few(names)} is only in the test split. Add training images under "
            "exactly that name, or remove it from the test split."
        )


def _copies(rows: Sequence[Row]) -> Iterator[str]:
    """Names the identical images that flatter the score or contradict each other."""
    owners = collections.defaultdict(set)
    for row in rows:
        owners[row.digest].add((row.class_name, row.is_test))
    leaked = [r for r in rows if r.is_test and any(not test for _, test in owners[r.digest])]
    shared = {digest for digest, each in owners.items() if len({name for name, _ in each}) > 1}
    mixed = [r for r in rows if r.digest in shared]
    for found, fault, differs in (
        (leaked, "in the test split and in training too, which flatters the accuracy", "is_test"),
        (mixed, "with an identical image in another class", "class_name"),
    ):
        if found:
            one = min(found, key=lambda row: row.origin)
            twins = (row for row in rows if row.digest == one.digest)
            other = next(row for row in twins if getattr(row, differs) != getattr(one, differs))
            names = _named((one, other))
            yield f"Found {counted(len(found), 'image')} {fault}. One such pair: {names}."
