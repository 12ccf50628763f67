"""ASER's write policy (Shim et al., 2021)."""

from collections.abc import Sequence
from typing import Any

import keras
import tensorflow as tf

from gps_keras.batch import Batch
from gps_keras.draws import Draws
from gps_keras.errors import InputError, require_count
from gps_keras.memory.reservoir import Embed, ReservoirBuffer
from gps_keras.memory.retrieval import best_rows, ranks_within_classes
from gps_keras.memory.shapley import mean_value


@keras.saving.register_keras_serializable("gps_keras")
class ASERBuffer(ReservoirBuffer):
    """Once full, keeps the images that are worth most to a nearest-neighbour classifier.

    The judges are a balanced draw from the memory, and the arriving images of rare classes. Other
    stored images compete with the arriving ones, and as many stay as came from the memory.

    The settings are those of the reference's README. With the 2 a class of its CIFAR-100 file, a
    budget of one image a class would stop taking images halfway through the stream.

    Args:
        max_classes: Labels must be below this.
        per_class: Its whole part is the judges of a class; times `max_classes`, it is the most
            stored images that compete.
        neighbours: Of the classifier. The other arguments are `ReservoirBuffer`'s.
    """

    max_classes: int

    def __init__(
        self,
        *args: Any,
        max_classes: int,
        per_class: float = 1.5,
        neighbours: int = 3,
        **kwargs: Any,
    ) -> None:
        super().__init__(*args, **kwargs)
        if not per_class >= 1:
            raise InputError(f"per_class must be at least 1, but is {per_class}.")
        self.max_classes = require_count("max_classes", max_classes)
        self.per_class = per_class
        self.neighbours = require_count("neighbours", neighbours)

    def store(
        self, images: tf.Tensor, labels: tf.Tensor, draws: Draws, embed: Embed | None
    ) -> None:
        if embed is None:
            raise InputError("An ASERBuffer judges images by their features. Give add an embed.")
        codes = self.codec.encode(images, draws)
        arrival = self.seen.value + tf.range(tf.size(labels, tf.int64))
        self.write(tf.minimum(arrival, self.slots), codes, labels)

        def compete() -> None:
            arriving = Batch(self.codec.decode(codes), labels, arrival >= self.slots)
            self.write(self._contest(arriving, draws, embed), codes, labels)

        tf.cond(arrival[-1] >= self.slots, compete, lambda: None)

    def get_config(self) -> dict[str, Any]:
        own = {name: getattr(self, name) for name in ("max_classes", "per_class", "neighbours")}
        return {**super().get_config(), **own}

    def _contest(self, arriving: Batch, draws: Draws, embed: Embed) -> tf.Tensor:
        """The slot that each arriving image wins, or `self.slots`."""
        stored = tf.convert_to_tensor(self.labels.value)
        judging = ranks_within_classes(stored, draws) < int(self.per_class)
        luck = draws.uniform([self.slots])
        # Features are taken in inference mode, so one padded form serves with or without XLA.
        judges = best_rows(luck, judging, int(self.per_class) * self.max_classes, True)
        rivals = best_rows(luck, ~judging, int(self.per_class * self.max_classes), True)
        held = tf.reduce_sum(tf.cast(arriving.labels[:, None] == stored, tf.float32), 1)
        rare = held / self.slots < draws.uniform([], 0, 1 / self.max_classes)

        new = arriving._replace(images=embed(arriving.images))
        jury, old = self._embedded([judges, rivals], embed)
        field = old.join(new)
        jury = jury.join(new._replace(mask=new.real_rows() & rare))
        values = tf.where(field.real_rows(), mean_value(jury, field, self.neighbours), -2.0)
        places = tf.argsort(tf.argsort(values, direction="DESCENDING", stable=True))
        stays = places < tf.math.count_nonzero(old.real_rows(), dtype=tf.int32)

        count = rivals[0].shape[0]
        leaves, enters = old.real_rows() & ~stays[:count], stays[count:]
        paired = tf.cumsum(tf.cast(enters, tf.int32))[:, None] == tf.cumsum(
            tf.cast(leaves, tf.int32)
        )
        won = tf.where(paired & enters[:, None] & leaves, rivals[0], self.slots)
        return tf.cast(tf.reduce_min(won, 1), tf.int64)

    def _embedded(self, picks: Sequence[tuple[tf.Tensor, tf.Tensor]], embed: Embed) -> list[Batch]:
        """Features for each pair of slots and mask. A small memory is embedded whole, once."""
        wanted = tf.concat([slots for slots, _ in picks], 0)
        if self.slots < wanted.shape[0]:
            features = tf.gather(embed(self.read(tf.range(self.slots))), wanted)
        else:
            features = embed(self.read(wanted))
        parts = tf.split(features, [slots.shape[0] for slots, _ in picks])
        return [
            Batch(part, tf.gather(self.labels.value, slots), mask)
            for part, (slots, mask) in zip(parts, picks, strict=True)
        ]
