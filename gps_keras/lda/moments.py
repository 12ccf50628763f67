"""Class means and their shared scatter, in NumPy: adding images, taking them out, and merging."""

import dataclasses
from collections.abc import Callable
from typing import Any, Self

import numpy as np

from gps_keras.utils.arrays import class_means


def pooled(
    before: Any, means: Any, arriving: Any, centres: Any, sqrt: Callable = np.sqrt
) -> tuple[Any, Any]:
    """Pools `before` images about `means` with `arriving` ones about `centres` (Chan et al., 1979).

    Takes arrays or tensors, with a row per class. Returns the new means, and an origin per class:
    the scatter grows by the outer products of the arriving images' offsets from that origin.
    """
    shifts, after = centres - means, before + arriving
    return means + shifts * arriving / after, centres - sqrt(before / after) * shifts


@dataclasses.dataclass(frozen=True, eq=False)
class Moments:
    """Each class's count and mean, and the scatter about those means, summed over all classes."""

    counts: np.ndarray
    means: np.ndarray
    scatter: np.ndarray

    @classmethod
    def empty(cls, classes: int, size: int) -> Self:
        scatter = np.zeros((size, size), np.float32)
        return cls(np.zeros(classes, np.int64), np.zeros((classes, size)), scatter)

    def plus(
        self, points: np.ndarray, labels: np.ndarray, weights: np.ndarray | None = None
    ) -> "Moments":
        """With these feature vectors too. Each stands for `weights` images, by default one."""
        if not len(labels):
            return self
        weights = np.ones(len(labels), np.int64) if weights is None else weights
        present, index, centres = class_means(points, labels, weights)
        arriving = np.bincount(index, weights).astype(np.int64)
        counts, means = self.counts.copy(), self.means.copy()
        means[present], origins = pooled(
            counts[present, None], means[present], arriving[:, None], centres
        )
        counts[present] += arriving
        rows = (np.sqrt(weights)[:, None] * (points - origins[index])).astype(np.float32)
        scatter = rows.T @ rows
        scatter += self.scatter
        return Moments(counts, means, scatter)

    def minus(self, points: np.ndarray, labels: np.ndarray) -> "Moments":
        """Without these feature vectors, which it must have taken in."""
        if not len(labels):
            return self
        present, index, centres = class_means(points, labels)
        leaving = np.bincount(index)
        counts, means = self.counts.copy(), self.means.copy()
        counts[present] -= leaving
        left = counts[present, None]
        means[present] += (means[present] - centres) * leaving[:, None] / np.maximum(left, 1)
        # What they would add to the rest is what goes.
        added = Moments(counts, means, np.float32(0)).plus(points, labels).scatter  # type: ignore[arg-type]
        return Moments(counts, means, self.scatter - added)

    def merged(self, other: "Moments", labels: np.ndarray) -> "Moments":
        """With all of `other`, whose class c becomes `labels[c]`. Of -1, only its scatter stays."""
        kept = (labels >= 0) & (other.counts > 0)
        both = Moments(self.counts, self.means, self.scatter + other.scatter)
        return both.plus(other.means[kept], labels[kept], other.counts[kept])
