"""What is kept beside a replay buffer, or in its place. The stream's order does not matter."""

from typing import Any

import keras
import numpy as np
import tensorflow as tf

from gps_keras.utils.tensors import add_state


class ClassStatistics(keras.layers.Layer):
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
        """Takes in a batch (Chan et al., 1979), and returns what it adds to the trace, a row."""
        classes, size = self.means.shape
        arriving = tf.math.unsorted_segment_sum(tf.ones_like(features[:, :1]), labels, classes)
        before = tf.cast(self.counts.value, tf.float32)[:, None]
        after = tf.maximum(before + arriving, 1)
        centres = tf.math.unsorted_segment_sum(features, labels, classes) / tf.maximum(arriving, 1)
        shifts = centres - self.means.value
        # One product then gives the scatter within the batch and that of its means together.
        rows = features - tf.gather(centres - tf.sqrt(before / after) * shifts, labels)
        left, right = tf.split(tf.pad(rows, [[0, 0], [0, size % 2]]), 2, axis=1)
        places = tf.range(left.shape[1])
        upper, lower = (tf.matmul(x, x, transpose_a=True) for x in (left, right))
        self.triangles.assign_add(tf.where(places[:, None] <= places, upper, lower))
        self.diagonal.assign_add(tf.reduce_sum(tf.square(right), 0))
        self.corner.assign_add(tf.matmul(left, right, transpose_a=True))
        self.means.assign_add(shifts * arriving / after)
        self.counts.assign_add(tf.cast(arriving[:, 0], tf.int64))
        return tf.reduce_mean(tf.reduce_sum(tf.square(rows), 1))

    def covariance(self) -> np.ndarray:
        """The mean outer product of a feature vector's offset from its class mean, in float64."""
        triangles, half = self.triangles.numpy(), self.triangles.shape[0]
        whole = np.empty((2 * half, 2 * half))
        is_upper = ~np.tri(half, k=-1, dtype=bool)
        whole[:half, :half] = np.where(is_upper, triangles, triangles.T)
        whole[half:, half:] = np.where(is_upper, triangles.T, triangles)
        np.fill_diagonal(whole[half:, half:], self.diagonal.numpy())
        whole[:half, half:] = self.corner.numpy()
        whole[half:, :half] = whole[:half, half:].T
        whole /= self.counts.numpy().sum()
        return whole[: self.means.shape[1], : self.means.shape[1]]


class CalibrationSample(keras.layers.Layer):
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

    def load_own_variables(self, store: Any) -> None:
        # Format 1 kept no sample.
        if len(store.keys()):
            super().load_own_variables(store)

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
    values = tf.cast(
        tf.round(255 * tf.reshape(images, [-1, size])[:, :: size // 1000 | 1]), tf.int64
    )
    weights = np.array([pow(48271, n + 9, 2**31 - 1) for n in range(values.shape[1])])
    return tf.reduce_sum(values * weights, 1) % (2**31 - 1)
