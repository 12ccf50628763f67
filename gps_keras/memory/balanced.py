"""A memory that gives every class the same room."""

from collections.abc import Sequence
from typing import Any

import keras
import tensorflow as tf

from gps_keras.memory.codecs.codec import Codec
from gps_keras.memory.reservoir import ReservoirBuffer
from gps_keras.memory.retrieval import EMPTY, pick_one
from gps_keras.utils.draws import Draws
from gps_keras.utils.errors import require_count

DEFAULT_MAX_CLASSES = 256


@keras.saving.register_keras_serializable("gps_keras")
class BalancedBuffer(ReservoirBuffer):
    """Keeps a uniform sample of each class, and as many of one class as of another.

    Once the buffer is full, an image whose class is two or more slots behind the largest takes a
    random slot of a largest class. Any other image goes through a reservoir within its own class.
    A rare class thus keeps all its images, and no task boundary is needed.

    Args:
        budget, image_shape, factor, codec: As in `ReservoirBuffer`.
        max_classes: Labels must be below this.

    Example:
        >>> BalancedBuffer(100, codec=DCTCodec((32, 32, 3))).slots
        3840
    """

    max_classes: int

    def __init__(
        self,
        budget: int,
        image_shape: Sequence[int] | None = None,
        factor: int = 2,
        *,
        codec: Codec | None = None,
        max_classes: int = DEFAULT_MAX_CLASSES,
        **kwargs: Any,
    ) -> None:
        super().__init__(budget, image_shape, factor, codec=codec, **kwargs)
        self.max_classes = require_count("max_classes", max_classes)
        self.seen_by_class = self._add_state("seen_by_class", (self.max_classes,), "int64")

    def choose_slots(self, labels: tf.Tensor, draws: Draws) -> tf.Tensor:
        rows = tf.size(labels)
        noise = draws.integers([rows, 2], 2**62)
        classes = tf.range(self.max_classes, dtype=tf.int64)
        positions = tf.range(self.slots, dtype=tf.int64)
        arrived = tf.convert_to_tensor(self.seen.value)

        def place(
            row: tf.Tensor, owners: tf.Tensor, held: tf.Tensor, seen: tf.Tensor, chosen: tf.Tensor
        ) -> tuple[tf.Tensor, ...]:
            label = tf.gather(labels, row)
            slot_noise, keep_noise = tf.unstack(tf.gather(noise, row))
            is_label = tf.cast(classes == label, tf.int64)
            seen += is_label
            own, most = tf.gather(held, label), tf.reduce_max(held)
            behind = own + 1 < most
            kept = behind | (keep_noise % tf.gather(seen, label) < own)

            in_largest = tf.gather(held, tf.maximum(owners, 0)) == most
            victim = pick_one(tf.where(behind, in_largest, owners == label), slot_noise)
            arrival = arrived + tf.cast(row, tf.int64)
            slot = tf.where(arrival < self.slots, arrival, tf.where(kept, victim, self.slots))

            loser = tf.gather(owners, tf.minimum(slot, self.slots - 1))
            moved = is_label - tf.cast(classes == loser, tf.int64)
            return (
                row + 1,
                tf.where(positions == slot, label, owners),
                held + moved * tf.cast(slot < self.slots, tf.int64),
                seen,
                tf.where(tf.range(rows) == row, slot, chosen),
            )

        owners = tf.convert_to_tensor(self.labels.value)
        held = tf.math.unsorted_segment_sum(
            tf.cast(owners != EMPTY, tf.int64), tf.maximum(owners, 0), self.max_classes
        )
        seen = tf.convert_to_tensor(self.seen_by_class.value)
        *_, seen, chosen = tf.while_loop(
            lambda row, *_: row < rows, place, (0, owners, held, seen, tf.zeros_like(labels))
        )
        self.seen_by_class.assign(seen)
        return chosen

    def get_config(self) -> dict[str, Any]:
        return {**super().get_config(), "max_classes": self.max_classes}
