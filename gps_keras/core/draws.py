"""Random numbers that depend on a seed and a step alone, so that resuming is exact."""

import copy
from collections.abc import Callable, Sequence
from typing import TypeAlias

import tensorflow as tf

Shape: TypeAlias = Sequence[int | tf.Tensor] | tf.Tensor

_DRAWS_PER_STEP = 2**16
_FLOAT_STEPS = 2**23


class Draws:
    """The random numbers of one step. Each call gives fresh ones, with or without XLA.

    Calls are numbered while the graph is traced, so draw before a `tf.while_loop`, or `repeat`.

    Args:
        seed, step: These decide every number.
        xla: Tells the users of a random choice that the step is compiled, and should not branch.

    Example:
        >>> codes = GPSCodec((8, 8, 3)).encode(np.zeros((1, 8, 8, 3), "uint8"), Draws(seed=0))
    """

    def __init__(self, seed: int | tf.Tensor, step: int | tf.Tensor = 0, xla: bool = False) -> None:
        self.xla = xla
        self._next_key: int | tf.Tensor = seed % 2**40 * _DRAWS_PER_STEP
        self._step = tf.cast(step, tf.int64)

    def uniform(self, shape: Shape, low: float = 0.0, high: float = 1.0) -> tf.Tensor:
        """Returns float32 values in [low, high)."""
        # XLA turns the same bits into other floats than TensorFlow's kernel, so convert them here.
        bits = self._bits(shape, tf.int32)
        span = tf.constant(high, tf.float32) - low
        return tf.cast(bits % _FLOAT_STEPS, tf.float32) / _FLOAT_STEPS * span + low

    def integers(self, shape: Shape, bound: int | tf.Tensor) -> tf.Tensor:
        """Returns int64 values in [0, bound). Each value may have a bound of its own."""
        return self._bits(shape, tf.int64) % tf.cast(bound, tf.int64)

    def small_integers(self, rows: tf.Tensor, columns: tf.Tensor, bound: int) -> tf.Tensor:
        """As `integers`, in int32. A `bound` that divides 256 takes one random byte a value."""
        if 256 % bound:
            return tf.cast(self.integers([rows, columns], bound), tf.int32)
        words = (columns + 3) // 4
        bits = self._bits([rows, words], tf.int32)
        bytes_ = tf.reshape(tf.bitcast(bits, tf.uint8), [rows, 4 * words])[:, :columns]
        return tf.bitwise.bitwise_and(tf.cast(bytes_, tf.int32), bound - 1)

    def with_seed(self, seed: int) -> "Draws":
        """Numbers that are as fresh as this step's next ones, but follow another seed."""
        self._next_key += 1
        return Draws(
            seed, self._step * _DRAWS_PER_STEP + self._next_key % _DRAWS_PER_STEP, self.xla
        )

    def repeat(self, count: int, action: Callable[["Draws"], None]) -> None:
        """As `count` calls of `action(self)`, with the same numbers, but traced only once."""

        def turn(done: tf.Tensor, key: tf.Tensor) -> tuple[tf.Tensor, tf.Tensor]:
            draws = copy.copy(self)
            draws._next_key = key
            action(draws)
            return done + 1, draws._next_key

        if count == 1:
            action(self)
        else:
            start = 0, tf.convert_to_tensor(self._next_key, tf.int64)
            self._next_key = tf.while_loop(lambda done, _: done < count, turn, start)[1]

    def _bits(self, shape: Shape, dtype: tf.DType) -> tf.Tensor:
        self._next_key += 1
        key = tf.stack([tf.convert_to_tensor(self._next_key, tf.int64), self._step])
        return tf.random.stateless_uniform(shape, key, None, None, dtype, alg="philox")
