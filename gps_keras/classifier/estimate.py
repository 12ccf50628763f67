"""How well a model does, judged by what it would say of each image had it not learnt it."""

import collections
import dataclasses
from collections.abc import Mapping
from typing import Any, NamedTuple, Self

import numpy as np

from gps_keras.core.metrics import wilson_interval
from gps_keras.storage.record import Record


class LeftOut(NamedTuple):
    """What the model would say of images, had it not learnt them or their near-copies.

    Attributes:
        groups: The number of groups of near-copies among the rows.
        guesses, likeliest: The label with the model's costs, and without them.
        suspicion: Above 0 where the likeliest class leads by more than chance would explain.
    """

    rows: Record
    groups: int
    guesses: np.ndarray
    likeliest: np.ndarray
    suspicion: np.ndarray


class ClassEstimate(NamedTuple):
    """`taken_for` is the commonest wrong label of its images. What cannot be said is None."""

    images: int
    recall: float | None = None
    precision: float | None = None
    taken_for: str | None = None


@dataclasses.dataclass(frozen=True)
class Estimate:
    """From leaving out `images` images. `interval` holds `accuracy` with a chance of 95%."""

    classes: dict[str, ClassEstimate]
    images: int = 0
    accuracy: float | None = None
    balanced_accuracy: float | None = None
    interval: tuple[float, float] | None = None

    @classmethod
    def of(cls, classes: Mapping[str, int], found: LeftOut | None) -> Self:
        if not found or not len(found.rows):
            return cls({name: ClassEstimate(count) for name, count in classes.items()})
        names, counts = list(classes), np.array(list(classes.values()))
        truth, guesses = found.rows.labels, found.guesses
        tried = np.bincount(truth, minlength=len(names))
        hits = np.bincount(truth[guesses == truth], minlength=len(names))
        # A large model keeps an even sample, in which a row of a large class stands for many.
        weights = counts / np.maximum(tried, 1)
        guessed = np.bincount(guesses, weights[truth], len(names))
        mistakes = collections.Counter(x for x in zip(truth, guesses, strict=True) if x[0] != x[1])
        taken_for = {own: names[other] for (own, other), _ in reversed(mistakes.most_common())}
        each = {name: ClassEstimate(count) for name, count in classes.items()}
        for label in np.flatnonzero(tried):
            each[names[label]] = ClassEstimate(
                int(counts[label]),
                float(hits[label] / tried[label]),
                float(weights[label] * hits[label] / guessed[label]) if guessed[label] else None,
                taken_for.get(label),
            )
        accuracy = float(weights @ hits / (weights @ tried))
        balanced = float(np.mean([x.recall for x in each.values() if x.recall is not None]))
        # Near-copies are right or wrong together, so each group counts as one trial.
        interval = wilson_interval(accuracy * found.groups, found.groups)
        return cls(each, len(truth), accuracy, balanced, interval)

    def figures(self) -> dict[str, Any]:
        classes = {name: each._asdict() for name, each in self.classes.items()}
        interval = self.interval and list(self.interval)
        return vars(self) | {"classes": classes, "interval": interval}

    def weakest(self, count: int) -> dict[str, ClassEstimate]:
        """The classes with the lowest recall, of those that have a mistake."""
        mistaken = [pair for pair in self.classes.items() if pair[1].taken_for]
        return dict(sorted(mistaken, key=lambda pair: pair[1].recall or 0)[:count])
