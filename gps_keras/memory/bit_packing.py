"""Packing small integers of unequal widths into bytes, inside the graph."""

import numpy as np
import tensorflow as tf


def pack(fields: tf.Tensor, widths: np.ndarray, size: int) -> tf.Tensor:
    """Packs int32 (N, F) into uint8 (N, size), low bit first. Field i has widths[i] <= 8 bits."""
    byte, shift = _positions(widths)
    # Fields do not overlap, so adding them is the same as setting their bits.
    shifted = tf.transpose(fields * 2**shift)
    parts = tf.concat([shifted % 256, shifted // 256], 0)
    packed = tf.math.unsorted_segment_sum(parts, np.concatenate([byte, byte + 1]), size + 1)
    return tf.cast(tf.transpose(packed[:size]), tf.uint8)


def unpack(codes: tf.Tensor, widths: np.ndarray) -> tf.Tensor:
    """The inverse of `pack`."""
    byte, shift = _positions(widths)
    values = tf.pad(tf.cast(codes, tf.int32), [[0, 0], [0, 1]])
    pairs = tf.gather(values[:, :-1] + 256 * values[:, 1:], byte, axis=1)
    return pairs // 2**shift % 2 ** widths.astype(np.int32)


def _positions(widths: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    return np.divmod((np.cumsum(widths) - widths).astype(np.int32), np.int32(8))
