"""A memory that gives every class the same room."""

from collections.abc import Sequence
from typing import Any

import keras
import numpy as np
import tensorflow as tf

from gps_keras.core.buffer import DEFAULT_MAX_CLASSES, EMPTY
from gps_keras.core.codec import Codec
from gps_keras.core.draws import Draws
from gps_keras.gps.buffer import ReservoirBuffer
from gps_keras.utils.errors import require_count


@keras.saving.register_keras_serializable("gps_keras")
class BalancedBuffer(ReservoirBuffer):
    """Keeps a uniform sample of each class, and as many images of one class as of another.

    Once the buffer is full, an image whose class is two or more slots behind the largest class
    takes a random slot from it. Any other image goes through a reservoir within its own class. A
    rare class thus keeps all its images, and no task boundary is needed.

    Args:
        budget, image_shape, factor, codec: These have the meanings that they have in
            `ReservoirBuffer`.
        max_classes: Labels must be below this.

    Example:
        >>> BalancedBuffer(100, codec=DCTCodec((32, 32, 3))).slots
        3840
    """

    _saved_arguments = ("budget", "max_classes")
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
        """Places a whole batch at once, since a loop over its rows would hold a GPU up."""
        size, rows = self.slots, tf.range(tf.size(labels, tf.int64))
        places = tf.range(size + tf.size(rows, tf.int64))
        noise = draws.integers([2, tf.size(places)], 2**62)
        shuffle, ties = noise[0] % 2**31, noise[0] // 2**31
        owners = tf.convert_to_tensor(self.labels.value)
        held, seen = self._counts(owners), tf.convert_to_tensor(self.seen_by_class.value)
        self.seen_by_class.assign(seen + self._counts(labels))

        # A class that has lost no image yet pools its arrivals with what it holds.
        pooled = tf.gather(held >= seen, labels)
        pool = tf.concat([owners, tf.where(pooled, labels, EMPTY)], 0)
        order = tf.cast(tf.math.top_k(pool * 2**31 + shuffle, tf.size(pool)).indices, tf.int64)
        classes, counts = tf.gather(pool, order), self._counts(pool)
        starts = tf.cumsum(counts, exclusive=True, reverse=True)
        ranks = places - tf.gather(starts, tf.maximum(classes, 0))
        # What does not fit leaves from the top of the largest classes, first from one that grew.
        grew = tf.cast(ranks >= tf.gather(held, tf.maximum(classes, 0)), tf.int64)
        height = tf.where(classes != EMPTY, (2 * ranks + grew) * 2**31 + ties, -1)
        leaving = tf.gather(order, tf.math.top_k(height, tf.size(rows)).indices)
        leaving = tf.sort(tf.where(rows < tf.reduce_sum(counts) - size, leaving, 2**62))

        def stays(place: tf.Tensor) -> tf.Tensor:
            return tf.reduce_all(place[:, None] != leaving, 1)

        joins = pooled & stays(size + rows)
        empty = tf.reduce_sum(held) + tf.cumsum(tf.cast(joins, tf.int64), exclusive=True)
        freed = tf.where(empty < size, empty, tf.gather(leaving, tf.maximum(empty - size, 0)))

        # Any other class is a reservoir of its own.
        so_far = tf.math.count_nonzero((labels[:, None] == labels) & (rows[:, None] >= rows), 1)
        drawn = noise[1, : tf.size(rows)] % (tf.gather(seen, labels) + so_far)
        replaces = ~pooled & (drawn < tf.gather(held, labels))
        replaced = tf.gather(order, tf.where(replaces, tf.gather(starts, labels) + drawn, 0))
        return tf.where(joins, freed, tf.where(replaces & stays(replaced), replaced, size))

    def least_counts(self, classes: int) -> np.ndarray:
        return np.pad(self.seen_by_class.numpy(), (0, classes))[:classes]

    def relabel(self, mapping: np.ndarray) -> None:
        super().relabel(mapping)
        seen, stays = self.least_counts(len(mapping)), mapping >= 0
        self.seen_by_class.assign(np.bincount(mapping[stays], seen[stays], self.max_classes))

    def _counts(self, labels: tf.Tensor) -> tf.Tensor:
        ones = tf.cast(labels != EMPTY, tf.int64)
        return tf.math.unsorted_segment_sum(ones, tf.maximum(labels, 0), self.max_classes)
