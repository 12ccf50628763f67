"""A loss with its gradient, which learners add, compare and follow."""

from typing import NamedTuple

import tensorflow as tf


class Gradient(NamedTuple):
    """`values` has one tensor for each of the learner's trainable weights."""

    loss: tf.Tensor
    values: list[tf.Tensor]

    def plus(self, other: "Gradient") -> "Gradient":
        """The sum of both losses, with its gradient."""
        pairs = zip(self.values, other.values, strict=True)
        return Gradient(self.loss + other.loss, [ours + theirs for ours, theirs in pairs])

    def scaled(self, factor: float | tf.Tensor) -> "Gradient":
        """The gradient times `factor`, beside the same loss."""
        if isinstance(factor, float) and factor == 1:
            return self
        return self._replace(values=[factor * value for value in self.values])

    def dot(self, other: "Gradient") -> tf.Tensor:
        pairs = zip(self.values, other.values, strict=True)
        return tf.add_n([tf.reduce_sum(ours * theirs) for ours, theirs in pairs])
