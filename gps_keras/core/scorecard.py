"""A model's answers on labelled images, and the measures that follow from them."""

import collections
import dataclasses
from collections.abc import Callable, Iterable, Sequence
from typing import Any, Self

import numpy as np

from gps_keras.core.confidence import LinearClassifier, rows_at_once
from gps_keras.core.metrics import calibration_error, wilson_interval

_MOST_CONFUSIONS = 20


@dataclasses.dataclass(frozen=True, eq=False)
class Scorecard:
    """Each array has a row for each image.

    Attributes:
        learnt: The classes that the model has learnt.
        truth, guesses: Class names. `truth` may have others than those.
        probability: Of the guess.
        known: Whether the model takes the image for one of a class that it has learnt.
        picture: Gives a row's pixels, and the file that they came from.
        groups: A number that near-copies share. None counts each image as a trial of its own.
    """

    learnt: Sequence[str]
    truth: np.ndarray
    guesses: np.ndarray
    probability: np.ndarray
    known: np.ndarray
    picture: Callable[[int], tuple[np.ndarray, str]]
    groups: np.ndarray | None = None

    def of_rows(self, rows: np.ndarray) -> Self:
        arrays = {name: x[rows] for name, x in vars(self).items() if isinstance(x, np.ndarray)}
        return dataclasses.replace(self, **arrays, picture=lambda row: self.picture(rows[row]))

    @property
    def counted(self) -> np.ndarray:
        """The rows of learnt classes, which alone count towards the accuracy."""
        return np.isin(self.truth, self.learnt)

    def figures(self) -> dict[str, Any]:
        """Fractions, as `evaluate --format=json` prints them. None if no image counts."""
        right, counted = self.truth == self.guesses, self.counted
        names, places = np.unique(self.truth, return_inverse=True)
        sums = (np.bincount(places, x).tolist() for x in (None, right, ~self.known))
        classes, unlearnt, learnt = {}, {}, set(self.learnt)
        for name, images, hits, rejected in zip(names.tolist(), *sums, strict=True):
            if name in learnt:
                classes[name] = {"images": images, "accuracy": hits / images}
            else:
                unlearnt[name] = {"images": images, "rejected": rejected / images}
        wrong = counted & ~right
        pairs = collections.Counter(
            zip(self.truth[wrong].tolist(), self.guesses[wrong].tolist(), strict=True)
        )
        overall = dict.fromkeys(
            ("accuracy", "balanced_accuracy", "accepted", "calibration_error", "interval")
        )
        if classes:
            # Near-copies are right or wrong together, so each group counts as one trial.
            trials = counted.sum() if self.groups is None else len(set(self.groups[counted]))
            overall |= {
                "accuracy": (accuracy := float(right[counted].mean())),
                "interval": list(map(float, wilson_interval(accuracy * trials, trials))),
                "balanced_accuracy": float(
                    np.mean([each["accuracy"] for each in classes.values()])
                ),
                "accepted": float(self.known[counted].mean()),
                "calibration_error": calibration_error(self.probability[counted], right[counted]),
            }
        return {
            "images": int(counted.sum()),
            **overall,
            "classes": classes,
            "confusions": [
                {"true": true, "predicted": guess, "images": count}
                for (true, guess), count in pairs.most_common(_MOST_CONFUSIONS)
            ],
            "unlearnt_classes": unlearnt,
        }

    def worst(self, count: int) -> np.ndarray:
        """The rows of the mistakes that the model was surest of."""
        wrong = np.flatnonzero(self.counted & (self.truth != self.guesses))
        return wrong[np.argsort(-self.probability[wrong], kind="stable")[:count]]


def scorecards(
    classifiers: Sequence[tuple[Sequence[str], LinearClassifier]],
    features: Iterable[np.ndarray],
    truth: Any,
    picture: Callable[[int], tuple[np.ndarray, str]],
) -> list[Scorecard]:
    """Takes each classifier with its class names. `truth` names the class of each row."""
    batches = [[(np.zeros(0, int), np.zeros(0), np.zeros(0, bool))] * len(classifiers)]
    size = rows_at_once(max(len(names) for names, _ in classifiers))
    parts = (rows[n : n + size] for rows in features for n in range(0, len(rows), size))
    batches += ([_verdicts(each.answer(rows)) for _, each in classifiers] for rows in parts)
    cards = []
    for (names, _), own in zip(classifiers, zip(*batches, strict=True), strict=True):
        best, probability, known = map(np.concatenate, zip(*own, strict=True))
        guesses = np.array(names)[best]
        cards.append(Scorecard(names, np.array(truth, str), guesses, probability, known, picture))
    return cards


def _verdicts(found: dict[str, np.ndarray]) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    best = found["scores"].argmax(1)
    return best, found["probabilities"][np.arange(len(best)), best], found["known"]
