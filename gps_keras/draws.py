"""Random numbers that depend on a seed and a step alone, so that resuming is exact."""

from collections.abc import Sequence
from typing import TypeAlias

import tensorflow as tf

Shape: TypeAlias = Sequence[int | tf.Tensor] | tf.Tensor

_DRAWS_PER_STEP = 2**16
_FLOAT_STEPS = 2**23


class Draws:
    """The random numbers of one step. Each call gives fresh ones, with or without XLA.

    Calls are numbered while the graph is traced, so draw before a `tf.while_loop`, not inside it.
    """

    def __init__(self, seed: int, step: int | tf.Tensor = 0) -> None:
        self._next_key = seed % 2**40 * _DRAWS_PER_STEP
        self._step = tf.cast(step, tf.int64)

    def uniform(self, shape: Shape, low: float = 0.0, high: float = 1.0) -> tf.Tensor:
        """Returns float32 values in [low, high)."""
        # XLA turns the same bits into other floats than TensorFlow's kernel, so convert them here.
        bits = tf.random.stateless_uniform(shape, self._key(), None, None, tf.int32, alg="philox")
        span = tf.constant(high, tf.float32) - low
        return tf.cast(bits % _FLOAT_STEPS, tf.float32) / _FLOAT_STEPS * span + low

    def integers(self, shape: Shape, bound: int | tf.Tensor) -> tf.Tensor:
        """Returns int64 values in [0, bound). Each value may have a bound of its own."""
        bits = tf.random.stateless_uniform(shape, self._key(), None, None, tf.int64, alg="philox")
        return bits % tf.cast(bound, tf.int64)

    def _key(self) -> tf.Tensor:
        self._next_key += 1
        return tf.stack([tf.constant(self._next_key, tf.int64), self._step])
