"""What is kept beside a replay buffer, or in its place. The stream's order does not matter."""

from typing import Any

import keras
import numpy as np
import tensorflow as tf

from gps_keras.lda.moments import Moments, pooled
from gps_keras.utils.tensors import add_state


class _Optional(keras.layers.Layer):
    """Variables that a stored file may lack, as format 1 and a model folder's encoder do."""

    is_saved = True

    def save_own_variables(self, store: Any) -> None:
        if self.is_saved:
            super().save_own_variables(store)

    def load_own_variables(self, store: Any) -> None:
        if len(store.keys()):
            super().load_own_variables(store)


class ClassStatistics(_Optional):
    """Each class's count and mean, and the scatter about those means, summed over all classes.

    The scatter matrix is symmetric, so about half of it is stored: of its four square blocks, one
    corner, and the two on the diagonal as the two triangles of one square.
    """

    def __init__(self, classes: int, size: int) -> None:
        super().__init__(name="statistics", dtype="float32")
        half = (size + 1) // 2
        self.counts = add_state(self, "counts", (classes,), "int64")
        self.means = add_state(self, "means", (classes, size))
        self.corner = add_state(self, "corner", (half, half))
        self.triangles = add_state(self, "triangles", (half, half))
        self.diagonal = add_state(self, "diagonal", (half,))
        self.built = True

    def add(self, features: tf.Tensor, labels: tf.Tensor) -> tf.Tensor:
        """Takes in a batch, and returns the increase in within-class scatter per image."""
        size, (present, index) = self.means.shape[1], tf.unique(labels)
        arriving, sums = (
            tf.math.unsorted_segment_sum(each, index, tf.size(present))
            for each in (tf.ones_like(features[:, :1]), features)
        )
        before = tf.cast(tf.gather(self.counts.value, present), tf.float32)[:, None]
        means, origins = pooled(
            before, tf.gather(self.means.value, present), arriving, sums / arriving, tf.sqrt
        )
        rows = features - tf.gather(origins, index)
        left, right = tf.split(tf.pad(rows, [[0, 0], [0, size % 2]]), 2, axis=1)
        places = tf.range(left.shape[1])
        upper, lower = (tf.matmul(x, x, transpose_a=True) for x in (left, right))
        self.triangles.assign_add(tf.where(places[:, None] <= places, upper, lower))
        self.diagonal.assign_add(tf.reduce_sum(tf.square(right), 0))
        self.corner.assign_add(tf.matmul(left, right, transpose_a=True))
        self.means.value.scatter_nd_update(present[:, None], means)
        self.counts.value.scatter_nd_add(present[:, None], tf.cast(arriving[:, 0], tf.int64))
        return tf.reduce_mean(tf.reduce_sum(tf.square(rows), 1))

    def moments(self) -> Moments:
        triangles, (_, size), half = self.triangles.numpy(), self.means.shape, self.corner.shape[0]
        whole = np.zeros((2 * half, 2 * half), np.float32)
        whole[:half, :half], whole[half:, half:] = triangles.T, triangles
        np.fill_diagonal(whole[half:, half:], self.diagonal.numpy())
        whole[half:, :half] = self.corner.numpy().T
        return Moments.of(
            self.counts.numpy(), self.means.numpy().astype(float), whole[:size, :size]
        )

    def clear(self) -> None:
        for variable in self.weights:
            variable.assign(tf.zeros_like(variable.value))

    def assign(self, moments: Moments) -> None:
        """The inverse of `moments`. Any further classes that it has room for stay empty."""
        half, spare = self.corner.shape[0], self.counts.shape[0] - len(moments.counts)
        whole = np.pad(moments.scatter, (0, moments.means.shape[1] % 2))
        self.triangles.assign(np.triu(whole[:half, :half]) + np.tril(whole[half:, half:], -1))
        self.diagonal.assign(whole.diagonal()[half:])
        self.corner.assign(whole[:half, half:])
        self.counts.assign(np.pad(moments.counts, (0, spare)))
        self.means.assign(np.pad(moments.means, ((0, spare), (0, 0))).astype(np.float32))


class CalibrationSample(_Optional):
    """A few feature vectors or codes for calibration, shared evenly among the classes.

    Each class offers its images in the order of their keys, which are hashes of the pixels.
    """

    def __init__(self, count: int, shape: tuple[int, ...], dtype: str) -> None:
        super().__init__(name="sample", dtype="float32", autocast=False)
        self.vectors = add_state(self, "vectors", (count, *shape), dtype)
        self.labels = add_state(self, "labels", (count,), "int64", -1)
        self.keys = add_state(self, "keys", (count,), "int64")
        self.built = True

    def rows(self) -> tuple[np.ndarray, np.ndarray]:
        """The vectors that it holds, and their labels."""
        labels = self.labels.numpy()
        return self.vectors.numpy()[labels >= 0], labels[labels >= 0]

    def assign(self, vectors: np.ndarray, labels: np.ndarray, keys: np.ndarray) -> None:
        """Holds these rows, as far as it has room, in place of all others."""
        for variable, rows, empty in zip(
            self.weights, (vectors, labels, keys), (0, -1, 0), strict=True
        ):
            value = np.full(variable.shape, empty, variable.dtype)
            value[: len(rows)] = rows[: len(value)]
            variable.assign(value)

    def relabel(self, labels: np.ndarray) -> None:
        """Gives each row a new label, and drops those whose label is -1."""
        self.assign(*(x[labels >= 0] for x in (self.vectors.numpy(), labels, self.keys.numpy())))

    def add(self, vectors: tf.Tensor, labels: tf.Tensor, keys: tf.Tensor) -> None:
        """`keys` must be below 2**40."""
        variables = self.vectors, self.labels, self.keys
        rows = [
            tf.concat([v.value, x], 0)
            for v, x in zip(variables, (vectors, labels, keys), strict=True)
        ]
        _, labels, keys = rows
        places = tf.range(tf.size(keys))
        earlier = (keys < keys[:, None]) | ((keys == keys[:, None]) & (places < places[:, None]))
        ranks = tf.math.count_nonzero(earlier & (labels == labels[:, None]), 1)
        order = tf.where(labels < 0, tf.int64.max, ranks * 2**40 + keys)
        kept = tf.math.top_k(-order, self.keys.shape[0]).indices
        for variable, values in zip(variables, rows, strict=True):
            variable.assign(tf.gather(values, kept))


def image_keys(images: tf.Tensor) -> tf.Tensor:
    """A hash of each image, from a thousand of its values. They must run from 0 to 1."""
    size = images.shape[1:].num_elements()
    probed = tf.reshape(images, [-1, size])[:, :: size // 1000 | 1]
    values = tf.cast(tf.round(255 * probed), tf.int64)
    weights = np.array([pow(48271, n + 9, 2**31 - 1) for n in range(values.shape[1])])
    return tf.reduce_sum(values * weights, 1) % (2**31 - 1)
