"""Choosing which slots of the buffer to replay."""

import math

import tensorflow as tf

from gps_keras.utils.draws import Draws

EMPTY = -1
"""The label of a slot that holds nothing."""


def draw_groups(
    labels: tf.Tensor, count: int, group_size: int, draws: Draws
) -> tuple[tf.Tensor, tf.Tensor]:
    """Cuts each class's shuffled slots into groups, and draws groups without replacement.

    Args:
        labels: int64 (S,), the label in each slot or `EMPTY`.
        count: How many groups to draw, if there are that many.
        group_size: Slots in a group. What is left over in a class sits out this draw.
        draws: The step's random numbers.

    Returns:
        Slots (M, group_size) and a mask (M,) of the rows that are real groups, which come first.
        M is the smaller of `count` and S // group_size, whatever the buffer holds.
    """
    size = labels.shape[0]
    position = tf.range(size)
    if group_size == 1:
        order, starts_group = position, labels != EMPTY
    else:
        order = _shuffled_by_class(labels, draws)
        ordered = tf.gather(labels, order)
        rank = _ranks_within_runs(ordered)
        last = tf.pad(ordered, [[0, group_size - 1]], constant_values=EMPTY)[group_size - 1 :]
        starts_group = (rank % group_size == 0) & (last == ordered) & (ordered != EMPTY)
    priority = tf.where(starts_group, draws.integers([size], 2**62), -1)
    priority, starts = tf.math.top_k(priority, min(count, size // group_size))
    members = tf.minimum(starts[:, None] + tf.range(group_size), size - 1)
    return tf.gather(order, members), priority >= 0


def ranks_within_classes(labels: tf.Tensor, draws: Draws) -> tf.Tensor:
    """Numbers each class's rows from 0 in a random order, so `ranks < n` is a balanced draw."""
    order = _shuffled_by_class(labels, draws)
    ranks = _ranks_within_runs(tf.gather(labels, order))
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


def trimmed(rows: tf.Tensor, mask: tf.Tensor, padded: bool) -> tuple[tf.Tensor, tf.Tensor | None]:
    """With `padded`, `rows` and `mask`. Otherwise the real rows, which come first, and None."""
    return (rows, mask) if padded else (rows[: tf.math.count_nonzero(mask, dtype=tf.int32)], None)


def _shuffled_by_class(labels: tf.Tensor, draws: Draws) -> tf.Tensor:
    size = labels.shape[0]
    return tf.math.top_k(labels * 2**31 + draws.integers([size], 2**31), size).indices


def _ranks_within_runs(ordered: tf.Tensor) -> tf.Tensor:
    # Under XLA `searchsorted` compares all pairs, so find each class's start by its run.
    size = ordered.shape[0]
    position = tf.range(size)
    run = tf.cumsum(tf.cast(ordered != tf.roll(ordered, 1, 0), tf.int32))
    return position - tf.gather(tf.math.unsorted_segment_min(position, run, size + 1), run)
