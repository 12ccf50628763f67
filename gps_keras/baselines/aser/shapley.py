"""How much each candidate helps a nearest-neighbour classifier (Jia et al., 2019)."""

import tensorflow as tf

from gps_keras.core.batch import Batch


def knn_shapley(points: Batch, candidates: Batch, neighbours: int) -> tf.Tensor:
    """The exact Shapley value (points, candidates) of each candidate for each point.

    A set of candidates is worth the share of a point's `neighbours` nearest that have its label.
    Both batches hold feature vectors in place of images. Padding on either side gets 0.
    """
    real = candidates.real_rows()
    # A point's own squared length does not change the order of its neighbours.
    products = tf.matmul(points.images, candidates.images, transpose_b=True)
    distances = tf.reduce_sum(tf.square(candidates.images), 1) - 2 * products
    order = tf.argsort(tf.where(real, distances, tf.float32.max), stable=True)
    agrees = tf.gather(candidates.labels, order) == points.labels[:, None]
    hits = tf.cast(agrees & tf.gather(real, order), tf.float32)
    drops = hits - tf.pad(hits, [[0, 0], [0, 1]])[:, 1:]
    place = tf.cast(tf.range(tf.size(real)) + 1, tf.float32)
    values = tf.cumsum(drops / tf.maximum(place, neighbours), 1, reverse=True)
    values = tf.gather(values, tf.argsort(order), batch_dims=1)
    return tf.where(points.real_rows()[:, None], values, 0.0)


def mean_value(points: Batch, candidates: Batch, neighbours: int) -> tf.Tensor:
    """Each candidate's mean Shapley value over the points, or 0 if there are none."""
    count = tf.math.count_nonzero(points.real_rows(), dtype=tf.float32)
    return tf.reduce_sum(knn_shapley(points, candidates, neighbours), 0) / tf.maximum(count, 1)
