"""Streaming LDA's classifier, from its statistics and the feature vectors kept beside them."""

import dataclasses
from collections.abc import Iterator
from typing import Any

import numpy as np

from gps_keras.core.confidence import LinearClassifier, calibrated, some_rows
from gps_keras.lda.cosine import CosineDiscriminant
from gps_keras.lda.discriminant import Discriminant
from gps_keras.lda.moments import Moments
from gps_keras.utils.arrays import class_means, with_all_classes

# With this many images per class the last features count double: the other parts need examples.
_FEW_IMAGES = 5
# Below this many images in all, the cosine rule adds so much shrinkage, and above it ever less.
_SMALL_MODEL, _SMALL_MODEL_SHRINKAGE = 400, 3.0


@dataclasses.dataclass(frozen=True)
class Shrinkage:
    """What is added to the covariance's diagonal, without which few images give no inverse.

    Attributes:
        amount, few_images: `shrinkage` and `few_image_shrinkage` of `SLDA`.
        part_sizes: The parts of a feature vector. The last features end it.
        part_weights: If given, each part is scaled to one variance within classes, then by these.
    """

    amount: float
    few_images: float
    part_sizes: tuple[int, ...]
    part_weights: tuple[float, ...] = ()

    def ridge(self, variances: np.ndarray, means: np.ndarray, counts: np.ndarray) -> np.ndarray:
        between = means.var(0)
        weights = self._scales(variances, between, counts) ** 2
        amount = self.amount + self.few_images * min(1, len(variances) / counts.sum()) ** 2
        # Until classes have second images, the variance between them stands in for that within.
        borrowed = max(1e-6, (1 + counts.sum() - len(counts)) ** -2.0) * np.mean(between * weights)
        return max(max(amount, 1e-5) * np.mean(variances * weights), borrowed, 1e-12) / weights

    def _scales(self, variances: np.ndarray, between: np.ndarray, counts: np.ndarray) -> np.ndarray:
        if not self.part_weights:
            return np.ones(len(variances))
        weights = np.array(self.part_weights)
        weights[-1] *= 1 + _FEW_IMAGES / np.median(counts)
        spreads = np.split(variances + 1e-3 * between, np.cumsum(self.part_sizes)[:-1])
        scales = weights / np.sqrt([each.mean() + 1e-12 for each in spreads])
        return np.repeat(scales, self.part_sizes)


@dataclasses.dataclass(frozen=True)
class _Residuals:
    """Works out only the rows that are asked for, since calibration asks for few."""

    vectors: np.ndarray
    labels: np.ndarray
    means: np.ndarray

    def __getitem__(self, rows: np.ndarray) -> np.ndarray:
        return self.vectors[rows] - self.means[self.labels[rows]]


class LDA:
    """The solution for one state of the statistics.

    Args:
        vectors, labels: The features of some images, and their classes.
        moments: Of all images. None if `vectors` are all of them.
        cosine: Whether it scores as `CosineDiscriminant` does, or by the published distance.
    """

    def __init__(
        self,
        shrinkage: Shrinkage,
        vectors: np.ndarray,
        labels: np.ndarray,
        moments: Moments | None,
        cosine: bool = False,
    ) -> None:
        residuals: Any
        if moments is None:
            residuals = vectors.astype(float)
            self.present, self._labels, self._means = class_means(residuals, labels)
            self._counts = np.bincount(self._labels)
            residuals -= self._means[self._labels]
            squares = np.einsum("nd,nd->d", residuals, residuals)
        else:
            self.present = np.flatnonzero(moments.counts)
            self._means, self._counts = moments.means[self.present], moments.counts[self.present]
            self._labels = np.searchsorted(self.present, labels)
            residuals = _Residuals(vectors, self._labels, self._means)
            squares = moments.diagonal()
        total = self._counts.sum()
        variances = np.maximum(squares, 0) / total
        if cosine:
            more = _SMALL_MODEL_SHRINKAGE * min(1, _SMALL_MODEL / total) ** 2
            shrinkage = dataclasses.replace(shrinkage, amount=shrinkage.amount + more)
        ridge = shrinkage.ridge(variances, self._means, self._counts)
        solver = CosineDiscriminant if cosine else Discriminant
        self.discriminant = solver(self._means, self._counts, residuals, ridge, moments)
        self._last_size = shrinkage.part_sizes[-1]
        self._last = vectors[:, -self._last_size :]
        self._spread = (
            total * variances[-self._last_size :].sum() / max(total - len(self.present), 1)
        )

    def left_out(self, groups: np.ndarray) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """Yields rows with their scores for the classes `present`, had their groups been left out.

        A row whose group is -1 is passed over.
        """
        return self.discriminant.left_out_scores(groups, self._labels)

    def classifier(self, classes: int, groups: np.ndarray) -> LinearClassifier:
        """For the labels below `classes`, calibrated by leaving each of `groups` out."""
        kernel, bias = self.discriminant.kernel, self.discriminant.bias
        nothing = np.zeros(0, int), np.zeros((0, len(bias)))
        rows, scores = map(np.concatenate, zip(nothing, *self.left_out(groups), strict=True))
        is_copy = groups >= 0
        is_copy[np.unique(groups, return_index=True)[1]] = False
        calibration = calibrated(
            scores,
            self._last[rows].astype(float),
            self._labels[rows],
            groups[rows],
            self._means[:, -self._last_size :],
            self._counts,
            some_rows(self._means) @ kernel + bias,
            self._counts - np.bincount(self._labels[is_copy], minlength=len(self._counts)),
            self.discriminant.usual_scores(),
            self._spread,
        )
        usual = np.ones(classes, np.float32)
        usual[self.present] = calibration.usual_scores
        calibration = dataclasses.replace(calibration, usual_scores=usual)
        return LinearClassifier(*with_all_classes(kernel, bias, self.present, classes), calibration)
