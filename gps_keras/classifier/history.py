"""What a change did to a model, worked out from its states before and after."""

import collections
import datetime
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple, Self

import numpy as np

from gps_keras.storage.record import UNKNOWN, Record
from gps_keras.utils.text import counted

Line = Mapping[str, Any]
"""One change, with the keys of `SHAPE`. Its `costs` are all of them if any has changed, or None."""

SHAPE = {
    "time": str,
    "through": str,
    "revision": str,
    "undo": bool,
    "learned": dict,
    "moved": [{"from": str, "to": str, "images": int}],
    "removed": dict,
    "unrecorded": dict,
    "costs": dict | None,
}
_MOST_NAMED = 4


class Holdings(NamedTuple):
    """What one state has learnt. `images` has the class of each image, where that was recorded."""

    classes: Mapping[str, int] = {}
    images: Mapping[int, str | None] = {}
    costs: Mapping[str, float] = {}

    @classmethod
    def of(cls, names: Sequence[str], arrays: Mapping[str, np.ndarray]) -> Self:
        record, by_label = Record.from_arrays(arrays, "learnt"), dict(enumerate(names))
        images = map((by_label | {UNKNOWN: None}).__getitem__, record.labels.tolist())
        return cls(
            dict(zip(names, arrays["counts"].tolist(), strict=True)),
            dict(zip(record.hashes.tolist(), images, strict=True)),
            stored_costs(names, arrays),
        )


def stored_costs(names: Sequence[str], arrays: Mapping[str, np.ndarray]) -> dict[str, float]:
    """Those that are not 1. An empty model, or one of format 3, has stored none."""
    costs = zip(names, arrays.get("costs", ()), strict=False)
    return {name: float(cost) for name, cost in costs if cost != 1}


def difference(before: Holdings, after: Holdings) -> dict[str, Any]:
    """The images `learned`, `moved` and `removed` in each class, and the new `costs`."""
    pairs = collections.Counter[tuple[str | None, str | None]]()
    for key in {key for key, _ in before.images.items() ^ after.images.items()}:
        was, now = before.images.get(key, ""), after.images.get(key, "")
        if was is not None and now is not None:
            pairs[was or None, now or None] += 1
    # Of the images that an old run did not record, only the number in each class is known.
    rest = collections.Counter[Any](after.classes)
    rest.subtract(before.classes)
    for (was, now), count in pairs.items():
        rest.update({was: count, now: -count})
    rows = sorted((was or "", now or "", count) for (was, now), count in pairs.items())
    return {
        "learned": {now: count for was, now, count in rows if not was},
        "moved": [{"from": a, "to": b, "images": count} for a, b, count in rows if a and b],
        "removed": {was: count for was, now, count in rows if not now},
        "unrecorded": {name: count for name, count in rest.items() if name and count},
        "costs": None if before.costs == after.costs else after.costs,
    }


def removes_images(change: Mapping[str, Any]) -> bool:
    counts = change["unrecorded"].values()
    return bool(change["removed"] or (sum(counts) and min(counts) < 0))


def line_of(change: Mapping[str, Any], through: str, revision: str, undo: bool) -> Line:
    now = datetime.datetime.now(datetime.UTC).strftime("%Y-%m-%dT%H:%M:%SZ")
    return {"time": now, "through": through, "revision": revision, "undo": undo, **change}


def in_words(change: Mapping[str, Any]) -> str:
    """A `Line` or a `difference`, with only the first few classes of each kind."""
    learned, removed = (
        [f"{counted(count, 'image')} of '{name}'" for name, count in change[kind].items()]
        for kind in ("learned", "removed")
    )
    moved = [
        f"{counted(x['images'], 'image')} from '{x['from']}' to '{x['to']}'"
        for x in change["moved"]
    ]
    kinds = {"Learnt": learned, "Moved": moved, "Removed": removed}
    kinds["Images with no record:"] = [f"{n:+,} of '{x}'" for x, n in change["unrecorded"].items()]
    kinds["The costs are now"] = [f"{n:g} for '{x}'" for x, n in (change["costs"] or {}).items()]
    sentences = []
    for verb, items in kinds.items():
        if len(items) > _MOST_NAMED:
            items = [*items[:_MOST_NAMED], f"and {len(items) - _MOST_NAMED:,} more"]
        if items:
            sentences.append(f"{verb} {', '.join(items)}.")
    if change["costs"] == {}:
        sentences.append("Cleared the costs.")
    return " ".join(sentences) or "No image has changed."
