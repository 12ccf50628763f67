"""Batches and gradients, as they travel through a step."""

from collections.abc import Mapping
from typing import NamedTuple

import tensorflow as tf


class Batch(NamedTuple):
    """Float images (N, H, W, C), int64 labels (N,) and, if some rows are padding, a mask (N,).

    XLA compiles once for each shape, so there a batch keeps its full size and marks its real
    rows. Elsewhere the padding is cut off, and costs nothing.

    A replay batch also has each row's `slots`, (N,) or for mosaics (N, f²), and its `fields`.

    Example:
        docs/methods.md has a method that takes batches.
    """

    images: tf.Tensor
    labels: tf.Tensor
    mask: tf.Tensor | None = None
    slots: tf.Tensor | None = None
    fields: Mapping[str, tf.Tensor] = {}

    def real_rows(self) -> tf.Tensor:
        """The mask, also for a batch with no padding."""
        return tf.ones_like(self.labels, tf.bool) if self.mask is None else self.mask

    def has_rows(self) -> tf.Tensor:
        """Whether any row is real. A pass over none would ruin the normalisation statistics."""
        return tf.reduce_any(self.real_rows())

    def take(self, rows: tf.Tensor, mask: tf.Tensor | None) -> "Batch":
        """The given rows, of which `mask` marks the real ones."""
        parts = self._replace(mask=None)
        taken = tf.nest.map_structure(lambda x: x if x is None else tf.gather(x, rows), parts)
        return taken._replace(mask=mask)

    def join(self, other: "Batch") -> "Batch":
        """This batch's rows, then the other's, without slots or fields."""
        padded = self.mask is not None or other.mask is not None
        return Batch(
            tf.concat([self.images, other.images], 0),
            tf.concat([self.labels, other.labels], 0),
            tf.concat([self.real_rows(), other.real_rows()], 0) if padded else None,
        )


class Gradient(NamedTuple):
    """`values` has one tensor for each of the learner's trainable weights."""

    loss: tf.Tensor
    values: list[tf.Tensor]

    def plus(self, other: "Gradient") -> "Gradient":
        """The sum of both losses, with its gradient."""
        pairs = zip(self.values, other.values, strict=True)
        return Gradient(self.loss + other.loss, [ours + theirs for ours, theirs in pairs])

    def scaled(self, factor: float | tf.Tensor) -> "Gradient":
        """The loss times `factor`, with its gradient."""
        if isinstance(factor, float) and factor == 1:
            return self
        return Gradient(factor * self.loss, [factor * value for value in self.values])

    def dot(self, other: "Gradient") -> tf.Tensor:
        pairs = zip(self.values, other.values, strict=True)
        return tf.add_n([tf.reduce_sum(ours * theirs) for ours, theirs in pairs])
