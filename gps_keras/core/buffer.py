"""What every replay buffer has: its variables, its bytes, and the edits that a model makes."""

import abc
import math
from collections.abc import Callable
from typing import Any, Self, TypeAlias

import keras
import numpy as np
import tensorflow as tf

from gps_keras.core.batch import Batch
from gps_keras.core.codec import Codec
from gps_keras.core.draws import Draws
from gps_keras.utils.errors import InputError, require_count
from gps_keras.utils.hyperparameters import hyperparameters_of
from gps_keras.utils.tensors import add_state

Embed: TypeAlias = Callable[[tf.Tensor], tf.Tensor]
"""Maps network inputs to feature vectors, for a write policy that judges images by them."""

EMPTY = -1
"""The label of a slot that holds nothing."""
DEFAULT_MAX_CLASSES = 256


class ReplayBuffer(keras.layers.Layer, abc.ABC):
    """Slots for the codes of images. `ReservoirBuffer` fills and reads them, and explains them."""

    hyperparameters: tuple[str, ...] = ()
    _saved_arguments: tuple[str, ...] = ("budget",)
    """Arguments that are saved as `hyperparameters` are, but that --method_args cannot set."""
    max_classes: int | None = None
    _smallest_budget = 1
    is_editable = True
    """Whether `relabel` and `discard` cover all that the write policy keeps."""

    def __init__(self, budget: int, codec: Codec, **kwargs: Any) -> None:
        super().__init__(**kwargs)
        self.budget = require_count("budget", budget, self._smallest_budget)
        self.codec = codec
        self.slots = self.codec.slots(self.budget)
        if self.slots < self._smallest_budget:
            raise InputError(f"A budget of {budget} images is too small for one stored image.")
        self.codes = self._add_state("codes", (self.slots, *self.codec.code_shape), "uint8")
        self.labels = self._add_state("labels", (self.slots,), "int64", EMPTY)
        self.seen = self._add_state("seen", (), "int64")
        self.class_count = self._add_state("class_count", (), "int64")
        self.built = True

    @abc.abstractmethod
    def add(self, images: tf.Tensor, labels: tf.Tensor, draws: Draws, embed: Embed) -> None: ...

    @abc.abstractmethod
    def sample(self, count: int, draws: Draws, padded: bool = False) -> Batch: ...

    @abc.abstractmethod
    def read(self, slots: tf.Tensor) -> tf.Tensor: ...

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

    def end_task(self) -> None:
        """Is told of a task boundary, which most write policies have no use for."""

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
        own = {name: getattr(self, name) for name in self._saved_arguments}
        codec = keras.saving.serialize_keras_object(self.codec)
        return {**super().get_config(), **own, "codec": codec, **hyperparameters_of(self)}

    @classmethod
    def from_config(cls, config: dict[str, Any]) -> Self:
        return cls(**{**config, "codec": keras.saving.deserialize_keras_object(config["codec"])})

    _add_state = add_state
