"""Batches from a memory-mapped split, read as they are needed."""

import numpy as np
import tensorflow as tf


def batches(images: np.ndarray, rows: np.ndarray, labels: np.ndarray, size: int) -> tf.data.Dataset:
    """Yields (images[rows], labels) in order, `size` at a time. The last batch may be short."""

    def read(rows: tf.Tensor, labels: tf.Tensor) -> tuple[tf.Tensor, tf.Tensor]:
        pixels = tf.numpy_function(lambda r: np.asarray(images[r]), [rows], tf.uint8, False)
        return tf.ensure_shape(pixels, (None, *images.shape[1:])), labels

    return tf.data.Dataset.from_tensor_slices((rows, labels)).batch(size).map(read).prefetch(2)
