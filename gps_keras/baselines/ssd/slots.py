"""Where SSD puts each arriving image."""

import tensorflow as tf

from gps_keras.core.buffer import EMPTY
from gps_keras.core.draws import Draws


def assign_slots(
    labels: tf.Tensor, owners: tf.Tensor, seen: tf.Tensor, share: int, classes: int, draws: Draws
) -> tuple[tf.Tensor, tf.Tensor]:
    """A class's first images start its summaries. Others go through a reservoir around them.

    Args:
        labels: (N,), of the arriving images.
        owners: (S,), the class whose summary each slot holds, or `EMPTY`.
        seen: How many images came before.
        share: The summaries that a class may start.
        classes: Labels are below this.
        draws: The step's random numbers.

    Returns:
        Each image's slot, or S to pass it over, and whether it starts a summary there.
    """
    rows, size = tf.size(labels), owners.shape[0]
    noise = draws.integers([rows], 2**62)

    def place(row: tf.Tensor, owners: tf.Tensor, chosen: tf.Tensor, starts: tf.Tensor) -> tuple:
        label, arrival = tf.gather(labels, row), seen + tf.cast(row, tf.int64)
        free, owner = owners == EMPTY, tf.maximum(owners, 0)
        held = tf.math.unsorted_segment_sum(tf.cast(~free, tf.int32), owner, classes)
        takeable = tf.where(tf.reduce_any(free), free, tf.gather(held, owner) > share)
        start = (tf.gather(held, label) < share) & tf.reduce_any(takeable)

        drawn = tf.gather(noise, row) % (arrival + 1)
        kept = (drawn < size) & tf.gather(free, tf.minimum(drawn, size - 1))
        slot = tf.where(
            start, _pick_one(takeable, tf.gather(noise, row)), tf.where(kept, drawn, size)
        )
        slot = tf.where(arrival < size, arrival, slot)
        this_row = tf.range(rows) == row
        return (
            row + 1,
            tf.where((tf.range(size, dtype=tf.int64) == slot) & start, label, owners),
            tf.where(this_row, slot, chosen),
            starts | (this_row & start),
        )

    initial = (0, owners, tf.zeros_like(labels), tf.zeros_like(labels, tf.bool))
    return tf.while_loop(lambda row, *_: row < rows, place, initial)[2:]


def _pick_one(eligible: tf.Tensor, noise: tf.Tensor) -> tf.Tensor:
    """The index of the eligible entry that a large random whole number falls on, or 0 if none."""
    ranks = tf.cumsum(tf.cast(eligible, tf.int64))
    return tf.argmax(tf.cast(ranks > noise % tf.maximum(ranks[-1], 1), tf.int32))
