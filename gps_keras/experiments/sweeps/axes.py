"""The axes of a grid, read from the text of their flags."""

import dataclasses
import math
import os
import re
from collections.abc import Mapping

from gps_keras.methods.table import BUILT_IN
from gps_keras.utils.errors import InputError
from gps_keras.utils.system import expanded

_MOST_RUNS = 100_000


@dataclasses.dataclass(frozen=True)
class Budget:
    """A replay buffer's budget in full-size images."""

    images: int
    per_class: bool = False


class Axes:
    """Each axis from the text of its flag. An empty one was not given, and takes its default."""

    def __init__(self, texts: Mapping[str, str | None]) -> None:
        # A path may have a comma in it.
        if (path := texts["datasets"]) and os.path.exists(expanded(path)):  # noqa: PTH110
            self.datasets = [path]
        else:
            self.datasets = _items("--datasets", texts["datasets"])
        self.methods = [
            name for item in _items("--methods", texts["methods"]) for name in _methods(item)
        ]
        self.buffers = [_budget(item) for item in _items("--buffers", texts["buffers"])]
        self.factors = _numbers("--factors", texts["factors"])
        self.seeds = _numbers("--seeds", texts["seeds"])
        _require_few("The grid", math.prod(len(axis) or 1 for axis in vars(self).values()))


def _methods(item: str) -> list[str]:
    if item != "all":
        return [item]
    # Those that can learn from scratch. The frozen ones need a download, and are named apart.
    return [name for name, method in BUILT_IN.items() if not method.frozen]


def _items(flag: str, text: str | None) -> list[str]:
    if text is None:
        return []
    items = [item.strip() for item in text.split(",") if item.strip()]
    if not items:
        raise InputError(f"{flag} is empty. Give values separated by commas, or leave it out.")
    return items


def _budget(item: str) -> Budget:
    match = re.fullmatch(r"(\d{1,18})(/class)?", item)
    if not match or not int(match[1]):
        raise InputError(
            f"--buffers has {item!r}. Write 1 or more images, as in 100,200 or 1/class,2/class."
        )
    return Budget(int(match[1]), per_class=bool(match[2]))


def _numbers(flag: str, text: str | None) -> list[int]:
    numbers: list[int] = []
    for item in _items(flag, text):
        match = re.fullmatch(r"(\d{1,18})(?:\s*(?:-|\.\.)\s*(\d{1,18}))?", item)
        span = match and range(int(match[1]), int(match[2] or match[1]) + 1)
        if not span:
            raise InputError(
                f"{flag} has {item!r}. Write whole numbers or rising ranges, as in 1,2,4 or 1-9."
            )
        _require_few(flag, len(numbers) + len(span))
        numbers += span
    return numbers


def _require_few(what: str, runs: int) -> None:
    if runs > _MOST_RUNS:
        raise InputError(f"{what} makes {runs:,} runs. A sweep takes up to {_MOST_RUNS:,}.")
