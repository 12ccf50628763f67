"""Writing rows into variables, with the same result on every device."""

from collections.abc import Sequence

import keras
import tensorflow as tf


def scatter_last_wins(
    slots: tf.Tensor, updates: Sequence[tuple[keras.Variable, tf.Tensor]]
) -> None:
    """Writes row i of each tensor to `slots[i]` of its variable. A slot past the end drops it."""
    # A scatter with repeated indices has no fixed winner on a GPU, and XLA cannot drop rows.
    # So every row writes its slot's final content: the winner's, or what is there already.
    rows, size = tf.size(slots), updates[0][0].shape[0]
    winners = tf.math.unsorted_segment_max(tf.range(rows), slots, size + 1)
    targets = tf.minimum(slots, size - 1)
    winner = tf.gather(winners, targets)
    source = tf.where(winner >= 0, winner, rows + tf.range(rows))
    for variable, new in updates:
        candidates = tf.concat([new, tf.gather(variable.value, targets)], 0)
        variable.value.scatter_nd_update(targets[:, None], tf.gather(candidates, source))
