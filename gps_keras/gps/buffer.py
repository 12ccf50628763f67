"""The paper's memory: grid samples in a reservoir, replayed as mosaics of one class."""

from collections.abc import Mapping, Sequence
from typing import Any

import keras
import numpy as np
import tensorflow as tf

from gps_keras.core import inputs
from gps_keras.core.batch import Batch
from gps_keras.core.buffer import EMPTY, Embed, ReplayBuffer
from gps_keras.core.codec import Codec
from gps_keras.core.draws import Draws
from gps_keras.gps.sampling import grid_concat, grid_sample, upsample
from gps_keras.utils.errors import InputError, require_choice, require_count


@keras.saving.register_keras_serializable("gps_keras")
class GPSCodec(Codec):
    """Stores a random pixel of each cell. To store other thumbnails, override `encode`.

    Args:
        image_shape: The height, width and channels of a full-size image.
        factor: f, the side of a cell. With 1, images are stored whole.
        replay: "mosaics" of f² thumbnails of one class, or single "enlarged" ones.
        enlarge: How a thumbnail gets its full size back, for the class means and for replay:
            "repeat" its pixels, or interpolate them as "bilinear".

    Example:
        >>> memory = ReservoirBuffer(100, codec=GPSCodec((32, 32, 3), enlarge="bilinear"))
    """

    def __init__(
        self,
        image_shape: Sequence[int],
        factor: int = 2,
        replay: str = "mosaics",
        enlarge: str = "repeat",
    ) -> None:
        super().__init__(image_shape, factor)
        self.replay = require_choice("replay", replay, ("mosaics", "enlarged"))
        self.enlarge = require_choice("enlarge", enlarge, ("repeat", "bilinear"))
        self.group_size = self.factor**2 if replay == "mosaics" else 1
        self._size = (self.image_shape[0], self.image_shape[1])

    def slots(self, budget: int) -> int:
        return budget * self.factor**2

    def encode(self, images: tf.Tensor, draws: Draws) -> tf.Tensor:
        return grid_sample(images, self.factor, draws)

    def decode(self, codes: tf.Tensor) -> tf.Tensor:
        factor = self.factor
        if self.enlarge == "bilinear":
            codes, factor = tf.image.resize(codes, [n * factor for n in self.code_shape[:2]]), 1
        return self.view(upsample(codes, factor, self._size, data_format="channels_last"))

    def assemble(self, groups: tf.Tensor) -> tf.Tensor:
        return self.view(grid_concat(groups, self._size, data_format="channels_last"))

    def _could_encode(self, image: np.ndarray, codes: np.ndarray) -> np.ndarray:
        (rows, columns, channels), factor = self.code_shape, self.factor
        cells = image[: rows * factor, : columns * factor].reshape(
            rows, factor, -1, factor, channels
        )
        sampled = (cells == codes[:, :, None, :, None]).all(-1).any((2, 4)).all((1, 2))
        # A subclass may store other values than the image's own.
        return sampled | (self._share_of_same_bytes(image, codes) == 1)

    def get_config(self) -> dict[str, Any]:
        # A subclass need not take the arguments that it leaves at their defaults.
        own = {"replay": self.replay, "enlarge": self.enlarge}
        return super().get_config() | {
            n: x for n, x in own.items() if x not in ("mosaics", "repeat")
        }


@keras.saving.register_keras_serializable("gps_keras")
class ReservoirBuffer(ReplayBuffer):
    """A replay buffer that keeps a uniform sample of all images, in variables allocated once.

    Args:
        budget: K, the size of the buffer in full-size images.
        image_shape: The height, width and channels of a full-size image.
        factor: f, by which each side is shrunk. The buffer keeps K·f² grid samples, so with 1 it
            keeps K whole images.
        codec: Another way to store images, in place of `image_shape` and `factor`.
        seed: Decides what is kept and sampled. None follows the learner's seed, or without a
            learner that of `keras.utils.set_random_seed`.
        fields: The shape of each float32 value to keep beside an image, as in
            `{"logits": (100,)}`. A buffer with fields replays single images, not mosaics.

    Attributes:
        codes: uint8 (slots, ...), the picture data. Slots fill in order.
        labels: int64 (slots,), -1 for an empty slot.
        seen: How many images were offered.
        class_count: One more than the highest label that was offered, kept or not.

    Example:
        >>> ReservoirBuffer(100, (32, 32, 3), factor=2).codes.shape
        TensorShape([400, 16, 16, 3])
    """

    def __init__(
        self,
        budget: int,
        image_shape: Sequence[int] | None = None,
        factor: int = 2,
        *,
        codec: Codec | None = None,
        seed: int | None = None,
        fields: Mapping[str, Sequence[int]] | None = None,
        **kwargs: Any,
    ) -> None:
        if fields and not self.is_editable:
            raise InputError(f"{type(self).__name__} stores in its own way, and keeps no fields.")
        if (image_shape is None) == (codec is None):
            raise InputError("Give either image_shape or codec.")
        codec = codec or GPSCodec(image_shape or (), factor)
        super().__init__(budget, codec, seed=seed, fields=fields, **kwargs)

    def __init_subclass__(cls) -> None:
        super().__init_subclass__()
        # A write policy of its own may keep more, unless it says otherwise.
        if cls.store is not ReservoirBuffer.store and "is_editable" not in vars(cls):
            cls.is_editable = False

    def add(
        self,
        images: Any,
        labels: Any,
        draws: Draws | None = None,
        embed: Embed | None = None,
        **fields: Any,
    ) -> None:
        """Offers images (N, H, W, C) from 0 to 255, with labels (N,) and each field, in order."""
        if tf.executing_eagerly() and np.shape(labels) == (0,) and not len(images):
            return
        images, labels, fields = self._checked(images, labels, fields)
        # A learner has checked its labels on the host.
        with tf.control_dependencies([] if draws else [inputs.in_range(labels, self.max_classes)]):
            self.class_count.assign(tf.maximum(self.class_count.value, tf.reduce_max(labels) + 1))
            self.store(images, labels, self._draws(draws, sampling=False), embed, **fields)
            self.seen.assign_add(tf.size(labels, tf.int64))

    def store(
        self, images: tf.Tensor, labels: tf.Tensor, draws: Draws, embed: Embed | None, **fields: Any
    ) -> None:
        """Keeps some of a batch, which `seen` does not count yet."""
        slots = self.choose_slots(labels, draws)
        self.write(slots, self.codec.encode(images, draws), labels, **fields)

    def choose_slots(self, labels: tf.Tensor, draws: Draws) -> tf.Tensor:
        """The write policy: a slot for each arriving image, or `self.slots` to pass it over."""
        arrival = self.seen.value + tf.range(tf.size(labels, tf.int64))
        drawn = draws.integers(tf.shape(labels), arrival + 1)
        return tf.where(arrival < self.slots, arrival, tf.minimum(drawn, self.slots))

    def write(self, slots: tf.Tensor, codes: tf.Tensor, labels: tf.Tensor, **fields: Any) -> None:
        """Stores rows in the slots that `choose_slots` named. The last claim on a slot wins."""
        others = [(self.fields[name], rows) for name, rows in fields.items()]
        scatter_last_wins(slots, [(self.codes, codes), (self.labels, labels), *others])

    def sample(self, count: int, draws: Draws | None = None, padded: bool = False) -> Batch:
        """Draws up to `count` replay images with values from 0 to 1, each from slots of one class.

        The batch has `images`, `labels`, `slots` and `fields`. With `padded` its shape is the same
        however full the buffer is, as XLA needs, and `real_rows()` marks what is no padding.
        """
        count, draws = require_count("count", count, 0), self._draws(draws, sampling=True)
        labels, size = tf.convert_to_tensor(self.labels.value), self.codec.group_size
        groups, mask = draw_groups(labels, count, 1 if self.fields else size, draws)
        return self.assemble(*trimmed(groups, mask, padded))

    def assemble(self, groups: tf.Tensor, mask: tf.Tensor | None) -> Batch:
        """One replay image for each row of slots (N, group_size). `mask` marks the real rows."""
        first = groups[:, 0]
        labels = tf.maximum(tf.gather(self.labels.value, first), 0)
        if groups.shape[1] > 1:
            mosaics = self.codec.assemble(tf.gather(self.codes.value, groups))
            return Batch(mosaics, labels, mask, groups)
        fields = {name: tf.gather(x.value, first) for name, x in self.fields.items()}
        return Batch(self.read(first), labels, mask, first, fields)

    def read(self, slots: tf.Tensor) -> tf.Tensor:
        """The stored images in `slots`, each as one network input."""
        return self.codec.decode(tf.gather(self.codes.value, slots))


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


def draw_groups(
    labels: tf.Tensor, count: int, group_size: int, draws: Draws
) -> tuple[tf.Tensor, tf.Tensor]:
    """Cuts each class's shuffled slots into groups, and draws groups without replacement.

    Args:
        labels: int64 (S,), the label in each slot or `EMPTY`.
        count: How many groups to draw, if there are that many.
        group_size: Slots in a group. What is left over in a class sits out this draw.
        draws: The step's random numbers.

    Returns:
        Slots (M, group_size) and a mask (M,) of the rows that are real groups, which come first.
        M is the smaller of `count` and S // group_size, whatever the buffer holds.
    """
    size = labels.shape[0]
    position = tf.range(size)
    if group_size == 1:
        order, starts_group = position, labels != EMPTY
    else:
        order = shuffled_by_class(labels, draws)
        ordered = tf.gather(labels, order)
        rank = ranks_within_runs(ordered)
        last = tf.pad(ordered, [[0, group_size - 1]], constant_values=EMPTY)[group_size - 1 :]
        starts_group = (rank % group_size == 0) & (last == ordered) & (ordered != EMPTY)
    priority = tf.where(starts_group, draws.integers([size], 2**62), -1)
    priority, starts = tf.math.top_k(priority, min(count, size // group_size))
    members = tf.minimum(starts[:, None] + tf.range(group_size), size - 1)
    return tf.gather(order, members), priority >= 0


def trimmed(rows: tf.Tensor, mask: tf.Tensor, padded: bool) -> tuple[tf.Tensor, tf.Tensor | None]:
    """With `padded`, `rows` and `mask`. Otherwise the real rows, which come first, and None."""
    return (rows, mask) if padded else (rows[: tf.math.count_nonzero(mask, dtype=tf.int32)], None)


def shuffled_by_class(labels: tf.Tensor, draws: Draws) -> tf.Tensor:
    size = labels.shape[0]
    return tf.math.top_k(labels * 2**31 + draws.integers([size], 2**31), size).indices


def ranks_within_runs(ordered: tf.Tensor) -> tf.Tensor:
    # Under XLA `searchsorted` compares all pairs, so find each class's start by its run.
    size = ordered.shape[0]
    position = tf.range(size)
    run = tf.cumsum(tf.cast(ordered != tf.roll(ordered, 1, 0), tf.int32))
    return position - tf.gather(tf.math.unsorted_segment_min(position, run, size + 1), run)
