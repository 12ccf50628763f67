"""The one solver of linear discriminant analysis (LDA), and its leave-one-out scores."""

import functools
from collections.abc import Iterator

import numpy as np
import scipy  # It loads scipy.linalg on first use, which a prediction does without.

# Half of float16's range, so that a quantised export gives the same labels.
_LARGEST_WEIGHT = 2**15
_VALUES_PER_CHUNK = 2**21


class Discriminant:
    """Scores classes of equal prior that share the covariance `scatter / total + diag(ridge)`.

    With fewer residuals than features, and no other scatter, it solves through the residuals'
    Gram matrix (the Woodbury identity), which is far smaller than the covariance.

    Args:
        means: (classes, d).
        residuals: (n, d), the offsets of some or all images from their class means.
        ridge: What shrinkage adds to the covariance's diagonal.
        total: The number of images behind the scatter.
        scatter: (d, d), of all images. It is overwritten. None means that of `residuals`.

    Attributes:
        kernel, bias: An image's scores are `features @ kernel + bias`.
    """

    def __init__(
        self,
        means: np.ndarray,
        residuals: np.ndarray,
        ridge: np.ndarray | float,
        total: int,
        scatter: np.ndarray | None = None,
    ) -> None:
        self._residuals, self._total = residuals, total
        # Centring shifts all of an image's scores alike, and keeps them small for float32.
        centre = means.mean(0)
        self._offsets = means - centre
        ridge = np.broadcast_to(total * ridge, len(centre))
        self._is_dual = scatter is None and len(residuals) < len(centre)
        if self._is_dual:
            scaled, targets = residuals / np.sqrt(ridge), (self._offsets / np.sqrt(ridge)).T
            self._factor = _cholesky(scaled @ scaled.T, 1)
            explained = scaled.T @ self._solve(scaled @ targets)
            solved = (targets - explained) / np.sqrt(ridge)[:, None]
        else:
            self._factor = _cholesky(residuals.T @ residuals if scatter is None else scatter, ridge)
            solved = self._solve(self._offsets.T)
        self._kernel = total * solved
        self._lengths = np.einsum("cd,dc->c", self._offsets, self._kernel)
        bias = -centre @ self._kernel - self._lengths / 2
        largest = max(np.abs(each).max() for each in (self._kernel, bias, self._lengths / 2))
        # Near-identical images leave almost no variance. One factor on all scores keeps the labels.
        self._scale = _LARGEST_WEIGHT / max(largest, _LARGEST_WEIGHT)
        self.kernel = (self._scale * self._kernel).astype(np.float32)
        self.bias = (self._scale * bias).astype(np.float32)

    def left_out_scores(
        self, groups: np.ndarray, labels: np.ndarray, counts: np.ndarray
    ) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """Yields rows of the residuals with their scores, had each row's group not been learnt.

        Leaving a group out moves its class's mean and changes the covariance by the group's rank,
        so one factorisation serves all groups. A group that is a whole class is passed over.

        Args:
            groups: A number for each row, or -1 to pass it over. A group lies within one class.
            labels: Each row's place among the means.
            counts: The images of each class.
        """
        rows = np.flatnonzero(groups >= 0)
        rows = rows[np.argsort(groups[rows], kind="stable")]
        sizes = np.bincount(groups[rows])[groups[rows]]
        for size in np.unique(sizes):
            members = rows[(sizes == size) & (counts[labels[rows]] > size)].reshape(-1, size)
            step = max(1, _VALUES_PER_CHUNK // (size * max(self._offsets.shape)))
            for chunk in (members[start : start + step] for start in range(0, len(members), step)):
                own = labels[chunk[:, 0]]
                distances = self._left_out_distances(chunk, own, counts[own, None, None])
                yield chunk.ravel(), -self._scale / 2 * distances.reshape(chunk.size, -1)

    def _left_out_distances(
        self, members: np.ndarray, own: np.ndarray, count: np.ndarray
    ) -> np.ndarray:
        """(groups, size, classes): squared Mahalanobis distances, for groups of one size."""
        every, size = np.arange(len(members)), members.shape[1]
        leverage = self._leverage(members)
        to_means = (self._residuals[members.ravel()] @ self._kernel).reshape(*members.shape, -1)
        # Products, under the inverse covariance, with the step from each mean to the group's own.
        steps = to_means[every, :, own, None] - to_means
        between = self._lengths[own, None] + self._lengths - 2 * self._offsets[own] @ self._kernel
        downdate = np.linalg.inv(self._total * (np.eye(size) - 1 / count) - leverage)
        lifted = leverage + leverage @ downdate @ leverage
        distances = (
            np.einsum("gii->gi", lifted)[..., None]
            + 2 * (steps + leverage @ downdate @ steps)
            + (between + np.sum(steps * (downdate @ steps), 1))[:, None]
        )
        # Without the group, its own class's mean is further away.
        stretch = np.eye(size) + 1 / (count - size)
        # That mean also rests on fewer images, which alone would make it seem further.
        fairness = ((1 + 1 / count) / (1 + 1 / (count - size)))[:, 0]
        distances[every, :, own] = fairness * np.einsum("gii->gi", stretch @ lifted @ stretch)
        return distances

    def _leverage(self, members: np.ndarray) -> np.ndarray:
        """(groups, size, size): products of each group's residuals under the inverse covariance."""
        if self._is_dual:
            inverse = self._inverse_gram[members[:, :, None], members[:, None]]
            return self._total * (np.eye(members.shape[1]) - inverse)
        rows = self._residuals[members.ravel()].T
        whitened = scipy.linalg.solve_triangular(self._factor, rows, lower=True, check_finite=False)
        whitened = whitened.T.reshape(*members.shape, -1)
        return self._total * whitened @ whitened.swapaxes(1, 2)

    @functools.cached_property
    def _inverse_gram(self) -> np.ndarray:
        return self._solve(np.eye(len(self._factor)))

    def _solve(self, targets: np.ndarray) -> np.ndarray:
        return scipy.linalg.cho_solve((self._factor, True), targets, check_finite=False)


def _cholesky(matrix: np.ndarray, diagonal: np.ndarray | float) -> np.ndarray:
    """The lower factor of `matrix + diag(diagonal)`, in the memory of `matrix`."""
    np.fill_diagonal(matrix, matrix.diagonal() + diagonal)
    return scipy.linalg.cho_factor(matrix.T, lower=True, overwrite_a=True, check_finite=False)[0]
