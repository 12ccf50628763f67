"""The replay buffer: a fixed number of slots, filled by reservoir sampling."""

import math
from collections.abc import Callable, Sequence
from typing import Any, Self, TypeAlias

import keras
import numpy as np
import tensorflow as tf

from gps_keras.memory.codecs.codec import Codec
from gps_keras.memory.codecs.gps import GPSCodec
from gps_keras.memory.retrieval import EMPTY, draw_groups, trimmed
from gps_keras.utils.draws import Draws
from gps_keras.utils.errors import InputError, require_count
from gps_keras.utils.hyperparameters import hyperparameters_of
from gps_keras.utils.tensors import Batch, add_state

Embed: TypeAlias = Callable[[tf.Tensor], tf.Tensor]
"""Maps network inputs to feature vectors, for a write policy that judges images by them."""


@keras.saving.register_keras_serializable("gps_keras")
class ReservoirBuffer(keras.layers.Layer):
    """A replay buffer that keeps a uniform sample of all images, in variables allocated once.

    Args:
        budget: K, the size of the buffer in full-size images.
        image_shape: The height, width and channels of a full-size image.
        factor: f, by which each side is shrunk. The buffer keeps K·f² grid samples, so with 1 it
            keeps K whole images.
        codec: Another way to store images, in place of `image_shape` and `factor`.

    Attributes:
        codes: uint8 (slots, ...), the picture data. Slots fill in order.
        labels: int64 (slots,), -1 for an empty slot.
        seen: How many images were offered.
        class_count: One more than the highest label that was offered, kept or not.

    Example:
        >>> ReservoirBuffer(100, (32, 32, 3), factor=2).codes.shape
        TensorShape([400, 16, 16, 3])
    """

    hyperparameters: tuple[str, ...] = ()
    max_classes: int | None = None
    _smallest_budget = 1

    def __init__(
        self,
        budget: int,
        image_shape: Sequence[int] | None = None,
        factor: int = 2,
        *,
        codec: Codec | None = None,
        **kwargs: Any,
    ) -> None:
        super().__init__(**kwargs)
        if (image_shape is None) == (codec is None):
            raise InputError("Give either image_shape or codec.")
        self.budget = require_count("budget", budget, self._smallest_budget)
        self.codec = codec or GPSCodec(image_shape or (), factor)
        self.slots = self.codec.slots(self.budget)
        if self.slots < self._smallest_budget:
            raise InputError(f"A budget of {budget} images is too small for one stored image.")
        self.codes = self._add_state("codes", (self.slots, *self.codec.code_shape), "uint8")
        self.labels = self._add_state("labels", (self.slots,), "int64", EMPTY)
        self.seen = self._add_state("seen", (), "int64")
        self.class_count = self._add_state("class_count", (), "int64")
        self.built = True

    @property
    def exemplars(self) -> int:
        """How many slots are filled."""
        return min(int(self.seen.numpy()), self.slots)

    @property
    def budget_bytes(self) -> int:
        return self.budget * math.prod(self.codec.image_shape)

    @property
    def used_bytes(self) -> int:
        """The size of the picture data in the filled slots."""
        return self.exemplars * math.prod(self.codes.shape[1:]) * self.codes.value.dtype.size

    @property
    def extra_state_bytes(self) -> int:
        """What the write policy keeps outside the budget, labels and counts aside."""
        return 0

    def add(
        self,
        images: tf.Tensor,
        labels: tf.Tensor,
        draws: Draws | None = None,
        embed: Embed | None = None,
    ) -> None:
        """Offers uint8 images (N, H, W, C) with labels (N,) to the buffer, in order."""
        draws = draws or Draws(0, self.seen.value)
        labels = tf.cast(labels, tf.int64)
        self.class_count.assign(tf.maximum(self.class_count.value, tf.reduce_max(labels) + 1))
        self.store(images, labels, draws, embed)
        self.seen.assign_add(tf.size(labels, tf.int64))

    def store(
        self, images: tf.Tensor, labels: tf.Tensor, draws: Draws, embed: Embed | None
    ) -> None:
        """Keeps some of a batch, which `seen` does not count yet."""
        self.write(self.choose_slots(labels, draws), self.codec.encode(images, draws), labels)

    def end_task(self) -> None:
        """Is told of a task boundary, which most write policies have no use for."""

    def choose_slots(self, labels: tf.Tensor, draws: Draws) -> tf.Tensor:
        """The write policy: a slot for each arriving image, or `self.slots` to pass it over."""
        arrival = self.seen.value + tf.range(tf.size(labels, tf.int64))
        drawn = draws.integers(tf.shape(labels), arrival + 1)
        return tf.where(arrival < self.slots, arrival, tf.minimum(drawn, self.slots))

    def write(self, slots: tf.Tensor, codes: tf.Tensor, labels: tf.Tensor) -> None:
        """Stores rows in the slots that `choose_slots` named. The last claim on a slot wins."""
        scatter_last_wins(slots, [(self.codes, codes), (self.labels, labels)])

    def sample(self, count: int, draws: Draws, padded: bool = False) -> Batch:
        """Draws up to `count` replay images, each made from slots of one class.

        With `padded`, the batch has the same shape however full the buffer is.
        """
        labels = tf.convert_to_tensor(self.labels.value)
        groups, mask = draw_groups(labels, count, self.codec.group_size, draws)
        return self.assemble(*trimmed(groups, mask, padded))

    def assemble(self, groups: tf.Tensor, mask: tf.Tensor | None) -> Batch:
        """One replay image for each row of slots (N, group_size). `mask` marks the real rows."""
        return Batch(
            self.codec.assemble(tf.gather(self.codes.value, groups)),
            tf.maximum(tf.gather(self.labels.value, groups[:, 0]), 0),
            mask,
        )

    def read(self, slots: tf.Tensor) -> tf.Tensor:
        """The stored images in `slots`, each as one network input."""
        return self.codec.decode(tf.gather(self.codes.value, slots))

    @property
    def is_editable(self) -> bool:
        """Whether `relabel` and `discard` cover all that the write policy keeps."""
        return type(self).store is ReservoirBuffer.store

    def least_counts(self, classes: int) -> np.ndarray:
        """How many images of each label it knows to have been offered."""
        return np.bincount(self.labels.numpy()[: self.exemplars], minlength=classes)

    def relabel(self, mapping: np.ndarray) -> None:
        """Label c becomes `mapping[c]`. Where that is -1, its exemplars go."""
        self._refill(np.append(mapping, EMPTY)[self.labels.numpy()])
        self.class_count.assign(mapping.max() + 1)

    def discard(self, images: np.ndarray, labels: np.ndarray) -> None:
        """Drops the exemplars of these full-size images that have these labels."""
        held = self.labels.numpy()
        found = self.codec.made_from(self.codes.numpy(), held, images, labels)
        self._refill(np.where(found, EMPTY, held))

    def _refill(self, labels: np.ndarray) -> None:
        kept = np.flatnonzero(labels != EMPTY)
        if len(kept) and self.seen.numpy() > self.slots:
            # Copies fill the gaps. Empty slots would restart the reservoir, and favour new classes.
            kept = np.resize(kept, self.slots)
        else:
            self.seen.assign(len(kept))
        codes, spare = np.zeros_like(self.codes.numpy()), self.slots - len(kept)
        codes[: len(kept)] = self.codes.numpy()[kept]
        self.codes.assign(codes)
        self.labels.assign(np.pad(labels[kept], (0, spare), constant_values=EMPTY))

    def get_config(self) -> dict[str, Any]:
        codec = keras.saving.serialize_keras_object(self.codec)
        return {
            **super().get_config(),
            "budget": self.budget,
            "codec": codec,
            **hyperparameters_of(self),
        }

    @classmethod
    def from_config(cls, config: dict[str, Any]) -> Self:
        return cls(**{**config, "codec": keras.saving.deserialize_keras_object(config["codec"])})

    _add_state = add_state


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


@keras.saving.register_keras_serializable("gps_keras")
class NoMemory(ReservoirBuffer):
    """Stands in for a replay buffer. It stores nothing, and counts the images and the classes.

    Args:
        image_shape, codec: These have the meanings that they have in `ReservoirBuffer`.

    Example:
        >>> NoMemory((32, 32, 3)).budget_bytes
        0
    """

    _smallest_budget = 0

    def __init__(
        self, image_shape: Sequence[int] | None = None, *, codec: Codec | None = None, **kwargs: Any
    ) -> None:
        super().__init__(0, image_shape, 1, codec=codec, **kwargs)

    def store(
        self, images: tf.Tensor, labels: tf.Tensor, draws: Draws, embed: Embed | None
    ) -> None:
        pass

    def get_config(self) -> dict[str, Any]:
        return {name: value for name, value in super().get_config().items() if name != "budget"}
