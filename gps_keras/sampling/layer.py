"""Grid-based Patch Sampling as a Keras preprocessing layer."""

import random
from typing import Any

import keras
import tensorflow as tf

from gps_keras.sampling.grid import grid_sample, thumbnail_shape
from gps_keras.utils.draws import Draws
from gps_keras.utils.errors import require_count


@keras.saving.register_keras_serializable("gps_keras")
class GPSLayer(keras.layers.Layer):
    """Shrinks images by taking one whole pixel from each `factor` x `factor` cell.

    Called on its own, the layer always draws at random. As part of a model it draws at random in
    training and takes each cell's middle pixel otherwise, so that predictions are repeatable.

    Args:
        factor: The side of a cell.
        seed: Makes the sequence of draws repeatable. The layer's place in it is saved.

    Input shape:
        (H, W, C) or (N, H, W, C), of any dtype.

    Output shape:
        (H // factor, W // factor, C) or (N, H // factor, W // factor, C), of the same dtype.

    Example:
        >>> GPSLayer(factor=2, seed=0)(tf.zeros((8, 33, 32, 3), tf.uint8)).shape
        TensorShape([8, 16, 16, 3])
    """

    def __init__(self, factor: int = 2, seed: int | None = None, **kwargs: Any) -> None:
        super().__init__(autocast=False, **kwargs)
        self.factor = require_count("factor", factor)
        self.seed = random.getrandbits(31) if seed is None else require_count("seed", seed, 0)
        self.calls = self.add_weight(
            name="calls", shape=(), dtype="int64", initializer="zeros", trainable=False
        )
        self._in_model = False

    def build(self, input_shape: tuple[int | None, ...]) -> None:
        # A layer that is first called by another one is built under that one's name.
        self._in_model |= "/" in (self.path or "")

    def call(self, images: tf.Tensor, training: bool | None = None) -> tf.Tensor:
        if self._in_model and not training:
            return grid_sample(images, self.factor, None)
        return grid_sample(images, self.factor, Draws(self.seed, self.calls.value.assign_add(1)))

    def compute_output_shape(self, input_shape: tuple[int | None, ...]) -> tuple[int | None, ...]:
        return thumbnail_shape(tuple(input_shape), self.factor)

    def compute_output_spec(
        self, images: keras.KerasTensor, training: bool | None = None
    ) -> keras.KerasTensor:
        # Only the wiring of a model calls a layer on symbolic tensors.
        self._in_model = True
        return keras.KerasTensor(self.compute_output_shape(images.shape), images.dtype)

    def get_config(self) -> dict[str, Any]:
        return {**super().get_config(), "factor": self.factor, "seed": self.seed}

    def get_build_config(self) -> dict[str, Any]:
        return {"in_model": self._in_model}

    def build_from_config(self, config: dict[str, Any]) -> None:
        self._in_model = config["in_model"]
        self.built = True
