"""Grid-based Patch Sampling as a Keras preprocessing layer."""

import random
from collections.abc import MutableMapping
from typing import Any, Self

import keras
import numpy as np
import tensorflow as tf

from gps_keras.sampling.grid import grid_sample, thumbnail_shape
from gps_keras.utils.draws import Draws
from gps_keras.utils.errors import InputError, require_count
from gps_keras.utils.tensors import require_tensorflow_backend


@keras.saving.register_keras_serializable("gps_keras")
class GPSLayer(keras.layers.Layer):
    """Shrinks images by taking one whole pixel from each `factor` x `factor` cell.

    Called on its own, the layer always draws at random. As part of a model it draws at random in
    training and takes each cell's middle pixel otherwise, so that predictions are repeatable.

    Args:
        factor: The side of a cell.
        seed: Makes the sequence of draws repeatable. The layer's place in it is saved. In a
            parallel `Dataset.map` the images take their draws in no fixed order: use
            `gps_transform` there.
        random_at_inference: Whether to draw at random outside training too, as in a `Sequential`
            that `tf.data` maps. None decides as above.
        data_format: "channels_last" or "channels_first". None is Keras's setting.

    Input shape:
        (H, W, C) or (N, H, W, C), of any dtype.

    Output shape:
        (H // factor, W // factor, C) or (N, H // factor, W // factor, C), of the same dtype.

    Example:
        >>> GPSLayer(factor=2, seed=0)(tf.zeros((8, 33, 32, 3), tf.uint8)).shape
        TensorShape([8, 16, 16, 3])
    """

    def __init__(
        self,
        factor: int = 2,
        seed: int | None = None,
        *,
        random_at_inference: bool | None = None,
        data_format: str | None = None,
        **kwargs: Any,
    ) -> None:
        require_tensorflow_backend(self)
        super().__init__(autocast=False, **kwargs)
        self.factor = require_count("factor", factor)
        self.seed = random.getrandbits(31) if seed is None else require_count("seed", seed, 0)
        self.calls = self.add_weight(
            name="calls", shape=(), dtype="int64", initializer="zeros", trainable=False
        )
        self.random_at_inference = random_at_inference
        self.data_format = data_format or keras.config.image_data_format()
        if self.data_format not in ("channels_last", "channels_first"):
            raise InputError(f"data_format must be channels_last or channels_first: {data_format}.")
        self._in_model = False

    def build(self, input_shape: tuple[int | None, ...]) -> None:
        # A layer that is first called by another one is built under that one's name.
        self._in_model |= "/" in (self.path or "")

    def call(self, images: tf.Tensor, training: bool | None = None) -> tf.Tensor:
        always = (
            not self._in_model if self.random_at_inference is None else self.random_at_inference
        )
        draws = Draws(self.seed, self.calls.value.assign_add(1)) if training or always else None
        if self.data_format == "channels_last":
            return grid_sample(images, self.factor, draws)
        sampled = grid_sample(keras.ops.moveaxis(images, -3, -1), self.factor, draws)
        return keras.ops.moveaxis(sampled, -1, -3)

    def compute_output_shape(self, input_shape: tuple[int | None, ...]) -> tuple[int | None, ...]:
        if self.data_format == "channels_last":
            return thumbnail_shape(tuple(input_shape), self.factor)
        return (*input_shape[:-2], *thumbnail_shape((*input_shape[-2:], 1), self.factor)[:2])

    def compute_output_spec(
        self, images: keras.KerasTensor, training: bool | None = None
    ) -> keras.KerasTensor:
        # Only the wiring of a model calls a layer on symbolic tensors.
        self._in_model = True
        return keras.KerasTensor(self.compute_output_shape(images.shape), images.dtype)

    def get_config(self) -> dict[str, Any]:
        return {
            **super().get_config(),
            "factor": self.factor,
            "seed": self.seed,
            "random_at_inference": self.random_at_inference,
            "data_format": self.data_format,
        }

    @classmethod
    def from_config(cls, config: dict[str, Any]) -> Self:
        return cls(**{"data_format": "channels_last", **config})

    def save_own_variables(self, store: MutableMapping[str, Any]) -> None:
        # Keras 3.15 loads a subclassed model's layers under no name, and with no build config.
        store["0"], store["in_model"] = self.calls.numpy(), np.int64(self._in_model)

    def load_own_variables(self, store: MutableMapping[str, Any]) -> None:
        self.calls.assign(store["0"])
        self._in_model |= "in_model" in set(store.keys()) and bool(np.asarray(store["in_model"]))

    def get_build_config(self) -> dict[str, Any]:
        return {"in_model": self._in_model}

    def build_from_config(self, config: dict[str, Any]) -> None:
        self._in_model = config["in_model"]
        self.built = True
