"""Ranking stored images, for the baselines that do not replay at random."""

import math

import tensorflow as tf

from gps_keras.core.draws import Draws
from gps_keras.gps.buffer import ranks_within_runs, shuffled_by_class, trimmed


def ranks_within_classes(labels: tf.Tensor, draws: Draws) -> tf.Tensor:
    """Numbers each class's rows from 0 in a random order, so `ranks < n` is a balanced draw."""
    order = shuffled_by_class(labels, draws)
    ranks = ranks_within_runs(tf.gather(labels, order))
    return tf.math.unsorted_segment_sum(ranks, order, labels.shape[0])


def best_rows(
    scores: tf.Tensor, eligible: tf.Tensor, count: int, padded: bool
) -> tuple[tf.Tensor, tf.Tensor | None]:
    """Up to `count` eligible rows, the highest score first, as `trimmed` returns them."""
    size = tf.size(scores) if scores.shape[0] is None else scores.shape[0]
    # A NaN would have no place in the order.
    scores = tf.where(tf.math.is_finite(scores), scores, tf.float32.min)
    wanted = min(count, size) if isinstance(size, int) else tf.minimum(count, size)
    rows = tf.math.top_k(tf.where(eligible, scores, -math.inf), wanted).indices
    return trimmed(rows, tf.gather(eligible, rows), padded)
