"""The one solver of linear discriminant analysis (LDA), and its leave-one-out scores."""

from collections.abc import Iterator

import numpy as np

from gps_keras.lda.inverse import Inverse
from gps_keras.lda.moments import Moments

# Half of float16's range, so that a quantised export gives the same labels.
_LARGEST_WEIGHT = 2**15
_VALUES_PER_CHUNK = 2**21


class Discriminant:
    """Scores classes of equal prior that share the covariance `scatter / n + diag(ridge)`.

    With fewer residuals than features, and no moments, it solves through the residuals'
    Gram matrix (the Woodbury identity), which is far smaller than the covariance.

    Args:
        means: (classes, d).
        counts: The images behind each mean, which are n in all.
        residuals: The offsets of some or all images from their class means.
        ridge: What shrinkage adds to the covariance's diagonal.
        moments: They have the scatter of all images. None means that of `residuals`.

    Attributes:
        kernel, bias: An image's scores are `features @ kernel + bias`.
    """

    def __init__(
        self,
        means: np.ndarray,
        counts: np.ndarray,
        residuals: np.ndarray,
        ridge: np.ndarray | float,
        moments: Moments | None = None,
    ) -> None:
        self._counts, self._residuals, self._total = counts, residuals, counts.sum()
        # Centring also keeps the scores small for float32.
        centre = np.average(means, 0, self._pulls(counts))
        self._offsets = means - centre
        ridge = np.broadcast_to(self._total * ridge, len(centre))
        self._is_dual = moments is None and len(residuals) < len(centre)
        if self._is_dual:
            scaled, targets = residuals / np.sqrt(ridge), (self._offsets / np.sqrt(ridge)).T
            self._inverse = Inverse.of_matrix(scaled @ scaled.T, np.ones(len(residuals)))
            explained = scaled.T @ self._inverse.solve(scaled @ targets)
            solved = (targets - explained) / np.sqrt(ridge)[:, None]
        else:
            self._inverse = (
                Inverse.of_moments(moments, ridge)
                if moments
                else Inverse.of_matrix(residuals.T @ residuals, ridge)
            )
            solved = self._inverse.solve(self._offsets.T)
        self._directions = self._total * solved
        self._lengths = np.einsum("cd,dc->c", self._offsets, self._directions)
        self._slopes, shifts = self._lines(self._lengths, counts)
        kernel = self._slopes * self._directions
        bias = shifts - centre @ kernel
        largest = max(np.abs(each).max() for each in (kernel, bias, shifts))
        # Near-identical images leave almost no variance. One factor on all scores keeps the labels.
        self._scale = _LARGEST_WEIGHT / max(largest, _LARGEST_WEIGHT)
        self.kernel = (self._scale * kernel).astype(np.float32)
        self.bias = (self._scale * bias).astype(np.float32)

    def usual_scores(self) -> np.ndarray | None:
        """Each class's score for an image of its own, if scores have such a scale."""
        return None

    def left_out_scores(
        self, groups: np.ndarray, labels: np.ndarray
    ) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """Yields rows of the residuals with their scores, had each row's group not been learnt.

        Leaving a group out moves its class's mean and changes the covariance by the group's rank,
        so one factorisation serves all groups. A group that is a whole class is passed over.

        Args:
            groups: A number for each row, or -1 to pass it over. A group lies within one class.
            labels: Each row's place among the means.
        """
        rows = np.flatnonzero(groups >= 0)
        rows = rows[np.argsort(groups[rows], kind="stable")]
        sizes = np.bincount(groups[rows])[groups[rows]]
        for size in np.unique(sizes):
            members = rows[(sizes == size) & (self._counts[labels[rows]] > size)].reshape(-1, size)
            step = max(1, _VALUES_PER_CHUNK // ((size + 1) * max(self._offsets.shape)))
            for chunk in (members[start : start + step] for start in range(0, len(members), step)):
                scores = self._left_out(chunk, labels[chunk[:, 0]])
                yield chunk.ravel(), self._scale * scores.reshape(chunk.size, -1)

    def _pulls(self, counts: np.ndarray) -> np.ndarray:
        """The weight in the centre of a mean of so many images."""
        return np.ones(counts.shape)

    def _lines(self, lengths: np.ndarray, counts: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """A class's score is a slope times the product of an image and its mean, plus a shift.

        Products and squared lengths are from the centre, under the inverse covariance. The last
        axis is over the classes.
        """
        return np.ones(lengths.shape), -lengths / 2

    def _comparable(
        self, scores: np.ndarray, squares: np.ndarray, counts: np.ndarray
    ) -> np.ndarray:
        """Left-out scores, given the images' squared lengths and the counts without them."""
        # A mean that rests on fewer images would seem further for that alone.
        return (scores - squares / 2) * (1 + 1 / self._counts) / (1 + 1 / counts)

    def _left_out(self, members: np.ndarray, own: np.ndarray) -> np.ndarray:
        """(groups, size, classes), for groups of one size.

        All that moves is a sum of a group's residuals and its class's offset. So each vector here
        is a row of size + 1 coefficients.
        """
        every, size = np.arange(len(members)), members.shape[1]
        among, to_means, lengths = self._products_without(members, own)
        counts = np.tile(self._counts, (len(members), 1, 1))
        counts[every, :, own] -= size
        offset, is_residual = np.eye(size + 1)[-1], np.arange(size + 1) < size
        mean = offset - is_residual / counts[every, :, own, None]
        pulls, pull_before = self._pulls(counts), self._pulls(self._counts[own, None, None])
        centre = pulls[every, :, own, None] * mean - pull_before * offset
        centre /= pulls.sum(-1, keepdims=True)
        images, mean = np.eye(size, size + 1) + offset - centre, mean - centre

        def product(rows: np.ndarray, others: np.ndarray) -> np.ndarray:
            return np.sum(rows @ among * others, -1, keepdims=True)

        products = images @ to_means - product(images, centre)
        lengths = lengths - 2 * centre @ to_means + product(centre, centre)
        products[every, :, own] = product(images, mean)[..., 0]
        lengths[every, :, own] = product(mean, mean)[..., 0]
        slopes, shifts = self._lines(np.maximum(lengths, 0), counts)
        return self._comparable(slopes * products + shifts, product(images, images), counts)

    def _products_without(self, members: np.ndarray, own: np.ndarray) -> tuple[np.ndarray, ...]:
        """Under the inverse of the covariance that lacks each group.

        Returns the products of its residuals and its class's offset with each other and with every
        class's offset, and the squared lengths of those.
        """
        size, leverage = members.shape[1], self._leverage(members)
        vectors = np.concatenate([self._residuals[members], self._offsets[own, None]], 1)
        to_means = (np.concatenate(vectors) @ self._directions).reshape(len(own), size + 1, -1)
        to_own = to_means[np.arange(len(own)), :, own, None]
        among = np.block([[leverage, to_own[:, :size]], [to_own.swapaxes(1, 2)]])
        downdate = np.linalg.inv(
            self._total * (np.eye(size) - 1 / self._counts[own, None, None]) - leverage
        )
        lifted = downdate @ to_means[:, :size]
        return (
            among + among[..., :size] @ downdate @ among[:, :size],
            to_means + among[..., :size] @ lifted,
            self._lengths + np.sum(to_means[:, :size] * lifted, 1, keepdims=True),
        )

    def _leverage(self, members: np.ndarray) -> np.ndarray:
        """(groups, size, size): products of each group's residuals under the inverse covariance."""
        if self._is_dual:
            columns = self._inverse.factor.whitener.T[members]
            return self._total * (np.eye(members.shape[1]) - columns @ columns.swapaxes(1, 2))
        return self._total * self._inverse.products(self._residuals[members])
