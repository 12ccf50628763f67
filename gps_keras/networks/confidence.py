"""Probabilities and novelty from a classifier's scores, calibrated on rows that it left out."""

import dataclasses
from collections.abc import Callable

import numpy as np
import scipy.optimize
import scipy.special
import tensorflow as tf

from gps_keras.networks.heads import unit_length, unit_rows

REJECTED_SHARE = 0.05
"""Of the images of learnt classes, the share that is meant to count as not known."""


@dataclasses.dataclass(frozen=True)
class Calibration:
    """`centres` (classes, k) are unit class means of the last k features."""

    temperature: float
    centres: np.ndarray
    threshold: float

    def apply(self, scores: tf.Tensor, features: tf.Tensor) -> dict[str, tf.Tensor]:
        last = unit_length(features[:, -self.centres.shape[1] :])
        novelty = 1 - tf.reduce_max(last @ self.centres.T.astype(np.float32), 1)
        return {
            "probabilities": tf.nn.softmax(
                (scores - tf.reduce_max(scores, 1, True)) / self.temperature
            ),
            "novelty": novelty,
            "known": novelty <= self.threshold,
        }


def left_out_scores(
    features: np.ndarray,
    labels: np.ndarray,
    means: np.ndarray,
    counts: np.ndarray,
    solve: Callable[[np.ndarray], np.ndarray],
) -> np.ndarray:
    """Each row's LDA scores, had it been left out of its class's mean and of the covariance.

    Leaving a row out changes the covariance by rank one, so one inverse serves all of them.

    Args:
        features, labels: Rows that are among those which the statistics came from.
        means, counts: Of each class.
        solve: Applies the inverse of the covariance, with its shrinkage.
    """
    rows, centre = np.arange(len(labels)), means.mean(0)
    features, means = features - centre, means - centre
    to_features, to_means = solve(features.T).T, solve(means.T).T
    residuals, to_residuals = features - means[labels], to_features - to_means[labels]
    distances = (
        np.sum(features * to_features, 1)[:, None]
        - 2 * features @ to_means.T
        + np.sum(means * to_means, 1)
    )
    along = np.sum(features * to_residuals, 1)[:, None] - to_residuals @ means.T
    leverage = np.sum(residuals * to_residuals, 1)
    # Without the row, its own class's mean is further from it by this factor.
    stretch = counts[labels] / np.maximum(counts[labels] - 1, 1)
    distances[rows, labels], along[rows, labels] = stretch**2 * leverage, stretch * leverage
    weight = stretch / counts.sum()
    distances += (weight / np.maximum(1 - weight * leverage, 1e-6))[:, None] * along**2
    # Its own mean has lost a row and the others have not, which alone would make it seem further.
    distances[rows, labels] *= 1 - 1 / counts[labels] ** 2
    return -distances / 2


def calibrated(
    scores: np.ndarray,
    features: np.ndarray,
    labels: np.ndarray,
    means: np.ndarray,
    counts: np.ndarray,
) -> Calibration:
    """From the left-out `scores` of some rows, and their last `features` with the class means."""
    centres, usable = unit_rows(means), counts[labels] > 1
    if not usable.any():
        spread = max(float(np.ptp(scores, axis=1).mean()), 1e-6)
        return Calibration(spread / 4, centres, threshold_between(centres))
    scores, features, labels = scores[usable], features[usable], labels[usable]
    cosines = unit_rows(features) @ centres.T
    others = counts[labels, None] * means[labels] - features
    cosines[np.arange(len(labels)), labels] = np.sum(unit_rows(features) * unit_rows(others), 1)
    return Calibration(temperature(scores, labels), centres, threshold(1 - cosines.max(1)))


def temperature(scores: np.ndarray, labels: np.ndarray) -> float:
    """The one at which the mean top probability equals the accuracy."""
    # By Laplace's rule, so that a few rows which are all right do not make it certain.
    accuracy = (np.sum(scores.argmax(1) == labels) + 1) / (len(labels) + 2)
    gaps = scores - scores.max(1, keepdims=True)
    scale = max(-float(np.median(gaps.min(1))), 1e-6)

    def error(power: float) -> float:
        return abs(scipy.special.softmax(gaps / (scale * 2**power), 1).max(1).mean() - accuracy)

    return float(scale * 2 ** min(np.arange(-14, 4, 1 / 32), key=error))


def threshold_between(centres: np.ndarray) -> float:
    """With no image to leave out, all that is known is how far apart the classes are."""
    return float(np.median(np.sort(1 - centres @ centres.T, axis=1)[:, :2][:, -1]))


def threshold(novelties: np.ndarray) -> float:
    """The novelty that a new image of a learnt class exceeds with `REJECTED_SHARE`, or near it."""
    rejected = max(1, int(REJECTED_SHARE * (len(novelties) + 1)))
    return float(np.sort(novelties)[-rejected])
