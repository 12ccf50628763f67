"""Probabilities and novelty from a classifier's scores, calibrated on rows that it left out."""

import bisect
import dataclasses

import numpy as np

from gps_keras.utils.arrays import NEVER, class_means, softmax, unit_rows

REJECTED_SHARE = 0.05
"""Of the images of learnt classes, the share that is meant to count as not known."""

_FEWEST_ROWS = 10
# A new image leads by about a third as much as the one that its class was learnt from.
_LOGITS_OF_A_LEARNT_IMAGE = 10
_MOST_CENTRES_COMPARED = 500
_MOST_SCORES = 2**20
_NOVELTY_OF_A_LONE_CLASS = 0.5  # Halfway from the same features to unrelated ones.
_SCORE_WEIGHT = 0.3


@dataclasses.dataclass(frozen=True, eq=False)
class Calibration:
    """How scores become probabilities, and features a novelty.

    Attributes:
        centres: (classes, k), the class means of the last k features, at about unit length.
        threshold: The highest novelty that counts as known.
        doubt: A sentence for the user, if too few images stand behind these.
        usual_scores: Each class's score for an image of its own.
        score_weight: The scores' share in the novelty. The cosine to a centre has the rest.
    """

    temperature: float
    centres: np.ndarray
    threshold: float
    doubt: str = ""
    usual_scores: np.ndarray | float = 1.0
    score_weight: float = 0.0

    def shortfalls(self, cosines: np.ndarray, scores: np.ndarray) -> list[np.ndarray]:
        """The two terms of the novelty, for each row."""
        terms = (1 - self.score_weight, cosines), (self.score_weight, scores / self.usual_scores)
        return [share * np.maximum(1 - each.max(1), 0) for share, each in terms]


@dataclasses.dataclass(frozen=True, eq=False)
class LinearClassifier:
    """All that follows the features. `graph_answers` has its twin for the exports' graphs.

    Attributes:
        costs: Of missing each class. They move the scores, and leave the probabilities alone.
    """

    kernel: np.ndarray
    bias: np.ndarray
    calibration: Calibration
    costs: np.ndarray | float = 1.0

    @property
    def cost_bias(self) -> np.ndarray:
        """With this added, the highest score is that of the highest cost times probability."""
        shifts = self.calibration.temperature * np.log(self.costs)
        return np.where(self.bias > NEVER, shifts, 0).astype(np.float32)

    def answer(self, features: np.ndarray) -> dict[str, np.ndarray]:
        """The outputs of an export: scores, probabilities, novelty and known."""
        scores, calibration = features @ self.kernel + self.bias, self.calibration
        centres = calibration.centres.astype(np.float32, copy=False)
        cosines = unit_rows(features[:, -centres.shape[1] :]) @ centres.T
        novelty = np.add(*calibration.shortfalls(cosines, scores))
        return {
            "scores": scores + self.cost_bias,
            "probabilities": softmax(scores / calibration.temperature),
            "novelty": novelty,
            "known": novelty <= calibration.threshold,
        }


def calibrated(
    scores: np.ndarray,
    features: np.ndarray,
    labels: np.ndarray,
    groups: np.ndarray,
    means: np.ndarray,
    counts: np.ndarray,
    own_scores: np.ndarray,
    shots: np.ndarray,
    usual_scores: np.ndarray | None = None,
    spread: float = 0.0,
) -> Calibration:
    """Calibrates on rows that were scored as if their groups had not been learnt.

    Args:
        scores, features, labels, groups: Of those rows, which may be none. `features` are the last.
        means, counts: Each class's mean of the last features, and its images.
        own_scores: The scores of some class means, which stand in where the rows are too few.
        shots: Each class's images, where a group of near-copies counts as one.
        usual_scores: As in `Calibration`. With them, the calibration is fair to small classes.
        spread: The last features' variance within classes, which makes their means noisy.
    """
    centres, doubt = unit_rows(means).astype(np.float32), ""
    are_few = len(np.unique(groups)) < _FEWEST_ROWS
    if are_few or shots.min() == 1:
        doubt = (
            "There are too few images to calibrate on, so the probabilities and `known` are rough. "
            f"Teach at least two different images of each class, and {_FEWEST_ROWS} in all. "
            "Near-copies count as one."
        )
    if not len(labels):
        leads = np.ptp(np.sort(own_scores, 1)[:, -2:], axis=1)
        guess = max(float(np.median(leads)), 1e-6) / _LOGITS_OF_A_LEARNT_IMAGE
        return Calibration(guess, centres, threshold_between(centres), doubt)
    # A few uniform images of one class say nothing of the others.
    are_few |= np.median(shots) == 1
    least = threshold_between(centres) if are_few else -np.inf
    # A small class counts nearly as much as a large one. It does worse for the image that it lacks.
    weights = None if usual_scores is None else np.bincount(labels)[labels] ** -0.75
    found = Calibration(temperature(scores, labels, weights), centres, 0, doubt)
    if are_few or usual_scores is None:
        spread = 0
    else:
        found = dataclasses.replace(
            found,
            centres=_centres(means, spread / counts).astype(np.float32),
            # The scores of a small class's images vary more, so less is asked of them.
            usual_scores=usual_scores * counts / (counts + 1),
            # Two classes' scores are one direction, along which anything may lie.
            score_weight=_SCORE_WEIGHT * float(np.clip(len(means) / 2 - 1, 0, 1)),
        )

    _, index, group_means = class_means(features, groups)
    sizes = np.bincount(index)[index, None]
    rest = counts[labels, None] - sizes
    others = (counts[labels, None] * means[labels] - sizes * group_means[index]) / rest
    cosines = unit_rows(features) @ found.centres.T
    own = unit_rows(features) * _centres(others, spread / rest[:, 0])
    cosines[np.arange(len(labels)), labels] = own.sum(1)
    # Each term has its own limit, since photos from another place fall short in both at once.
    limit = max(least, sum(map(threshold, found.shortfalls(cosines, scores))))
    return dataclasses.replace(found, threshold=limit)


def _centres(means: np.ndarray, noise: np.ndarray) -> np.ndarray:
    """The means over the lengths that they would have without noise of this squared length."""
    squares = np.sum(means**2, 1) + 1e-12
    return unit_rows(means) / np.sqrt(np.maximum(1 - noise / squares, 0.25))[:, None]


def temperature(scores: np.ndarray, labels: np.ndarray, weights: np.ndarray | None = None) -> float:
    """The temperature at which the mean top probability equals the accuracy."""
    hits = len(labels) * np.average(scores.argmax(1) == labels, weights=weights)
    # By Laplace's rule, so that a few rows which are all right do not make it certain.
    accuracy = (hits + 1) / (len(labels) + 2)
    gaps = scores - scores.max(1, keepdims=True)
    choices = max(-float(np.median(gaps.min(1))), 1e-6) * 2 ** np.arange(-14, 4, 1 / 32)

    def shortfall(choice: float) -> float:
        return accuracy - np.average(softmax(gaps / choice).max(1), weights=weights)

    place = bisect.bisect(choices, 0.0, key=shortfall)
    return float(min(choices[max(place - 1, 0) : place + 1], key=lambda x: abs(shortfall(x))))


def rows_at_once(classes: int) -> int:
    """How many rows may be scored for so many classes, in memory that hardly grows with either."""
    return max(_MOST_CENTRES_COMPARED, _MOST_SCORES // classes)


def some_rows(rows: np.ndarray) -> np.ndarray:
    """Evenly spread rows, few enough to compare with all classes however many these are."""
    return rows[:: -(-len(rows) // _MOST_CENTRES_COMPARED)]


def threshold_between(centres: np.ndarray) -> float:
    """With no image to leave out, all that is known is how far apart the classes are."""
    if len(centres) == 1:
        return _NOVELTY_OF_A_LONE_CLASS
    return float(np.median(np.partition(1 - some_rows(centres) @ centres.T, 1, axis=1)[:, 1]))


def threshold(novelties: np.ndarray) -> float:
    """The novelty that a new image of a learnt class exceeds with `REJECTED_SHARE`, or near it."""
    rejected = max(1, int(REJECTED_SHARE * (len(novelties) + 1)))
    return float(np.sort(novelties)[-rejected])
