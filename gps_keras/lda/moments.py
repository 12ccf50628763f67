"""Class means and their shared scatter, in NumPy: adding images, taking them out, and merging."""

import dataclasses
from collections.abc import Callable
from typing import Any, Self

import numpy as np
import scipy

from gps_keras.utils.arrays import class_means

_MOST_PENDING = 256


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
    """Each class's count and mean, and the scatter about those means, summed over all classes.

    Attributes:
        packed: The lower triangle of the scatter, row by row, without the rows that are pending.
        added, removed: Those rows, whose outer products are yet to be added and subtracted. They
            let a small change leave `packed` as it is, in RAM and on disk.
        shared: What was worked out from `packed`, for all moments that have the same.
    """

    counts: np.ndarray
    means: np.ndarray
    packed: np.ndarray
    added: np.ndarray
    removed: np.ndarray
    shared: dict[Any, Any] = dataclasses.field(default_factory=dict)

    @classmethod
    def of(cls, counts: np.ndarray, means: np.ndarray, scatter: np.ndarray) -> Self:
        """Reads only the lower triangle of `scatter`."""
        none = np.zeros((0, len(scatter)), np.float32)
        return cls(counts, means, scipy.linalg.lapack.strttp(scatter.T)[0], none, none)

    @classmethod
    def empty(cls, classes: int, size: int) -> Self:
        scatter = np.zeros((size, size), np.float32)
        return cls.of(np.zeros(classes, np.int64), np.zeros((classes, size)), scatter)

    def triangle(self, pending: bool = True) -> np.ndarray:
        """A new float32 array with the scatter's lower triangle, and zeros above."""
        upper = scipy.linalg.lapack.stpttr(self.means.shape[1], self.packed)[0]
        for sign, rows in ((1, self.added), (-1, self.removed)):
            if pending and len(rows):
                upper = scipy.linalg.blas.ssyrk(sign, rows.T, 1, upper, overwrite_c=True)
        return upper.T

    def diagonal(self) -> np.ndarray:
        ends = np.cumsum(np.arange(self.means.shape[1]) + 1) - 1
        added, removed = (np.sum(x.astype(float) ** 2, 0) for x in (self.added, self.removed))
        return self.packed[ends] + added - removed

    @property
    def scatter(self) -> np.ndarray:
        return (lower := self.triangle()) + np.tril(lower, -1).T

    def settled(self) -> "Moments":
        """With no rows pending, so that no image can be read from it."""
        return self.of(self.counts, self.means, self.triangle())

    def plus(
        self, points: np.ndarray, labels: np.ndarray, weights: np.ndarray | None = None
    ) -> "Moments":
        """With these feature vectors too. Each stands for `weights` images, by default one."""
        if not len(labels):
            return self
        weights = np.ones(len(labels), np.int64) if weights is None else weights
        counts, means, rows = _joined(self.counts, self.means, points, labels, weights)
        return self._with(counts, means, np.concatenate([self.added, rows]), self.removed)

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
        rows = _joined(counts, means, points, labels, np.ones(len(labels), np.int64))[2]
        return self._with(counts, means, self.added, np.concatenate([self.removed, rows]))

    def merged(self, other: "Moments", labels: np.ndarray) -> "Moments":
        """With all of `other`, whose class c becomes `labels[c]`. Of -1, only its scatter stays."""
        kept = (labels >= 0) & (other.counts > 0)
        both = self.of(self.counts, self.means, self.triangle() + other.triangle())
        return both.plus(other.means[kept], labels[kept], other.counts[kept])

    def _with(
        self, counts: np.ndarray, means: np.ndarray, added: np.ndarray, removed: np.ndarray
    ) -> "Moments":
        changed = Moments(counts, means, self.packed, added, removed, self.shared)
        return changed.settled() if len(added) + len(removed) > _MOST_PENDING else changed


def _joined(
    counts: np.ndarray,
    means: np.ndarray,
    points: np.ndarray,
    labels: np.ndarray,
    weights: np.ndarray,
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The counts and means with these points too, and the rows that they add to the scatter."""
    present, index, centres = class_means(points, labels, weights)
    arriving = np.bincount(index, weights).astype(np.int64)
    counts, means = counts.copy(), means.copy()
    means[present], origins = pooled(
        counts[present, None], means[present], arriving[:, None], centres
    )
    counts[present] += arriving
    return counts, means, (np.sqrt(weights)[:, None] * (points - origins[index])).astype(np.float32)
