"""Batches from a memory-mapped split, read as they are needed."""

import numpy as np
import tensorflow as tf


def batches(
    images: np.ndarray, rows: np.ndarray, labels: np.ndarray, size: int, *, join_rest: bool = False
) -> tf.data.Dataset:
    """Yields (images[rows], labels) in order, `size` at a time.

    The rows left over make a short batch, or with `join_rest` they join the last full one.
    """

    def read(rows: tf.Tensor, labels: tf.Tensor) -> tuple[tf.Tensor, tf.Tensor]:
        pixels = tf.numpy_function(lambda r: np.asarray(images[r]), [rows], tf.uint8, False)
        return tf.ensure_shape(pixels, (None, *images.shape[1:])), labels

    pairs = tf.data.Dataset.from_tensor_slices((rows, labels))
    if join_rest:
        before_last = max(0, len(rows) // size - 1) * size
        last = pairs.skip(before_last).batch(2 * size)
        batched = pairs.take(before_last).batch(size).concatenate(last)
    else:
        batched = pairs.batch(size)
    return batched.map(read).prefetch(2)
