"""The axes of a grid, read from the text of their flags."""

import dataclasses
import itertools
import math
import os
import re
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

from absl import flags

from gps_keras.experiments.runs.config import RunConfig
from gps_keras.methods.table import BUILT_IN
from gps_keras.utils.errors import InputError
from gps_keras.utils.hyperparameters import parse_method_args
from gps_keras.utils.options import kind_of
from gps_keras.utils.system import expanded

_MOST_RUNS = 100_000
_ONE_FOR_ALL = ("output_dir", "method_args")
_FIELDS = {field.name: field for field in dataclasses.fields(RunConfig)}
_PARSERS: dict[type, Any] = {
    bool: flags.BooleanParser(),
    int: flags.IntegerParser(),
    float: flags.FloatParser(),
    str: flags.ArgumentParser(),
}


@dataclasses.dataclass(frozen=True)
class Budget:
    """A replay buffer's budget in full-size images."""

    images: int
    per_class: bool = False


class Axes:
    """Each axis from the text of its flag. An empty one was not given, and takes its default."""

    def __init__(self, texts: Mapping[str, str | None], grid: Sequence[str] = ()) -> None:
        texts, others = dict(texts), dict[str, list[Any]]()
        for axis in grid:
            name, _, text = (part.strip() for part in axis.partition("="))
            if not name.isidentifier() or not text or name in _ONE_FOR_ALL:
                raise InputError(f"--grid={axis} is no axis. Write as in learning_rate=0.1,0.03.")
            if name in others or texts.get(f"{name}s"):
                raise InputError(f"The grid has {name} twice. Keep one.")
            if f"{name}s" in texts:
                texts[f"{name}s"] = text
            else:
                others[name] = [_value(name, item) for item in _items(f"--grid={name}", text)]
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
        axes = *vars(self).values(), *others.values()
        _require_few("The grid", math.prod(len(axis) or 1 for axis in axes))
        self.others = others

    def variants(self, shared: RunConfig) -> Iterator[RunConfig]:
        """`shared` at each point of the axes of --grid."""
        for values in itertools.product(*self.others.values()):
            point = dict(zip(self.others, values, strict=True))
            own = {name: point.pop(name) for name in _FIELDS if name in point}
            yield dataclasses.replace(
                shared, **own, method_args={**(shared.method_args or {}), **point}
            )


def _value(name: str, word: str) -> Any:
    """Of a flag, as `main` reads it, or else of a hyperparameter."""
    try:
        if name in _FIELDS:
            return _PARSERS[kind_of(_FIELDS[name])].parse(word)
        return parse_method_args(f"{name}={word}")[name]
    except ValueError:
        kind = kind_of(_FIELDS[name]).__name__ if name in _FIELDS else "number, and it is no flag"
        raise InputError(f"--grid gives {name} the value {word!r}, which is no {kind}.") from None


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
