"""What a buffer needs to know about the form in which images are stored."""

import abc
import math
from collections.abc import Sequence
from typing import Any, Self

import numpy as np
import tensorflow as tf

from gps_keras.core.draws import Draws
from gps_keras.utils.errors import InputError, require_count
from gps_keras.utils.hyperparameters import hyperparameters_of

_SAME_SHARE = 0.95


class Codec(abc.ABC):
    """Turns full-size images into uint8 codes of one size, and codes into network inputs.

    A subclass defines `encode` and `decode`. Full-size images have values from 0 to 255. Network
    inputs are float32, from 0 to 1.

    Args:
        image_shape: The height, width and channels of a full-size image.
        factor: f, by which each side of a thumbnail is shrunk.

    Attributes:
        code_shape: The shape of one code: a thumbnail's, unless a subclass sets another.
        input_shape: The shape of one network input: a full-size image's, likewise.
        group_size: How many codes of one class make one replay image.

    Example:
        >>> class Grey(Codec):
        ...     def __init__(self, image_shape, factor=1):
        ...         super().__init__(image_shape, factor)
        ...         self.code_shape = (*self.image_shape[:2], 1)
        ...
        ...     def encode(self, images, draws):
        ...         return tf.image.rgb_to_grayscale(images)
        ...
        ...     def decode(self, codes):
        ...         return self.view(tf.image.grayscale_to_rgb(codes))
        >>> ReservoirBuffer(100, codec=Grey((32, 32, 3))).slots
        300
    """

    group_size = 1

    def __init__(self, image_shape: Sequence[int], factor: int = 2) -> None:
        if len(image_shape) != 3:
            raise InputError(f"image_shape must be (H, W, C), but is {image_shape}.")
        self.image_shape = tuple(require_count("Each size in image_shape", n) for n in image_shape)
        self.factor = require_count("factor", factor)
        self.thumbnail_shape = tuple(n or 0 for n in thumbnail_shape(self.image_shape, factor))
        self.code_shape, self.input_shape = self.thumbnail_shape, self.image_shape

    def slots(self, budget: int) -> int:
        """How many codes to keep in the bytes of `budget` full-size images."""
        return budget * math.prod(self.image_shape) // math.prod(self.code_shape)

    def view(self, images: tf.Tensor) -> tf.Tensor:
        """The network inputs for full-size images."""
        return tf.cast(images, tf.float32) / 255

    def training_view(self, images: tf.Tensor) -> tf.Tensor:
        """The network inputs for full-size images that are learnt beside replayed ones."""
        return self.view(images)

    @abc.abstractmethod
    def encode(self, images: tf.Tensor, draws: Draws) -> tf.Tensor:
        """The codes for full-size images."""

    @abc.abstractmethod
    def decode(self, codes: tf.Tensor) -> tf.Tensor:
        """One network input for each code."""

    def assemble(self, groups: tf.Tensor) -> tf.Tensor:
        """One network input for each group (N, group_size, *code_shape), if that size is over 1."""
        raise NotImplementedError

    def made_from(
        self, codes: np.ndarray, code_labels: np.ndarray, images: np.ndarray, labels: np.ndarray
    ) -> np.ndarray:
        """Marks the codes that could be of one of these images, and have that image's label."""
        found = np.zeros(len(codes), bool)
        for image, label in zip(images, labels, strict=True):
            if len(own := np.flatnonzero(code_labels == label)):
                found[own] |= self._could_encode(image, codes[own])
        return found

    def _could_encode(self, image: np.ndarray, codes: np.ndarray) -> np.ndarray:
        # Rounding in another batch may have changed a few bytes.
        return self._share_of_same_bytes(image, codes) > _SAME_SHARE

    def _share_of_same_bytes(self, image: np.ndarray, codes: np.ndarray) -> np.ndarray:
        same = codes == self.encode(tf.constant(image[None]), Draws(0)).numpy()
        return same.reshape(len(codes), -1).mean(1)

    def get_config(self) -> dict[str, Any]:
        return {"image_shape": self.image_shape, "factor": self.factor, **hyperparameters_of(self)}

    @classmethod
    def from_config(cls, config: dict[str, Any]) -> Self:
        return cls(**config)


def thumbnail_shape(shape: tuple[int | None, ...], factor: int) -> tuple[int | None, ...]:
    """Maps (..., H, W, C) to (..., H // factor, W // factor, C). Unknown sides stay unknown."""
    if len(shape) not in (3, 4):
        raise InputError(f"Expected images of shape (H, W, C) or (N, H, W, C), but got {shape}.")
    *batch, height, width, channels = shape
    if any(side is not None and side < factor for side in (height, width)):
        raise InputError(
            f"The factor {factor} is larger than the image, which is {height} x {width}. "
            "Use a smaller factor or larger images."
        )
    sides = [None if side is None else side // factor for side in (height, width)]
    return (*batch, *sides, channels)


def cell_means(images: tf.Tensor, factor: int) -> tf.Tensor:
    """Averages float images (N, H, W, C) over the cells that `grid_sample` draws from."""
    return tf.nn.avg_pool2d(images, factor, factor, "VALID") if factor > 1 else images
