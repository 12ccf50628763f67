"""Choosing which slots of the memory to replay."""

import tensorflow as tf

from gps_keras.draws import Draws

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
        M is the smaller of `count` and S // group_size, whatever the memory holds.
    """
    size = labels.shape[0]
    position = tf.range(size)
    if group_size == 1:
        order, starts_group = position, labels != EMPTY
    else:
        order = tf.math.top_k(labels * 2**31 + draws.integers([size], 2**31), size).indices
        ordered = tf.gather(labels, order)
        # Under XLA `searchsorted` compares all pairs, so find each class's start by its run.
        run = tf.cumsum(tf.cast(ordered != tf.roll(ordered, 1, 0), tf.int32))
        rank = position - tf.gather(tf.math.unsorted_segment_min(position, run, size + 1), run)
        last = tf.pad(ordered, [[0, group_size - 1]], constant_values=EMPTY)[group_size - 1 :]
        starts_group = (rank % group_size == 0) & (last == ordered) & (ordered != EMPTY)
    priority = tf.where(starts_group, draws.integers([size], 2**62), -1)
    priority, starts = tf.math.top_k(priority, min(count, size // group_size))
    members = tf.minimum(starts[:, None] + tf.range(group_size), size - 1)
    return tf.gather(order, members), priority >= 0
