"""Grid-based Patch Sampling, and the two ways back to full size: mosaics and repeated pixels.

`GPSLayer` and `gps_transform` offer the sampling to any model and any `tf.data` pipeline.
"""

import math
import random
from collections.abc import Callable, Mapping, MutableMapping
from typing import Any, Self

import keras
import numpy as np
import tensorflow as tf

from gps_keras.core.codec import thumbnail_shape
from gps_keras.core.draws import Draws
from gps_keras.migrations.learners import with_data_format
from gps_keras.utils.errors import InputError, require_count
from gps_keras.utils.tensors import require_tensorflow_backend


def grid_sample(images: tf.Tensor, factor: int, draws: Draws | None) -> tf.Tensor:
    """Takes one whole pixel from each cell: a random one, or the middle one without `draws`.

    Rows and columns past the last complete cell are left out.
    """
    images = tf.convert_to_tensor(images)
    known_shape = thumbnail_shape(tuple(images.shape), factor)
    if images.shape.rank == 3:
        return grid_sample(images[None], factor, draws)[0]
    if draws is None:
        rows, columns = tf.shape(images)[1] // factor, tf.shape(images)[2] // factor
        middle = factor // 2
        sampled = images[:, middle : rows * factor : factor, middle : columns * factor : factor]
        return tf.ensure_shape(sampled, known_shape)

    count, height, width, channels = tf.unstack(tf.shape(images))
    rows, columns = height // factor, width // factor
    corners = tf.reshape((tf.range(rows)[:, None] * width + tf.range(columns)) * factor, [-1])
    places = draws.small_integers(count, rows * columns, factor * factor)
    in_image = corners + places + _quotient(places, factor) * (width - factor)
    # A batch may have more pixels than int32 counts.
    starts = tf.range(tf.cast(count, tf.int64))[:, None] * tf.cast(height * width, tf.int64)
    pixel = starts + tf.cast(in_image, tf.int64)
    pixels = tf.reshape(images, [-1, channels])
    # For slices this small, gather_nd takes half of gather's time.
    sampled = tf.reshape(tf.gather_nd(pixels, pixel[..., None]), [count, rows, columns, channels])
    return tf.ensure_shape(sampled, known_shape)


def grid_concat(thumbnails: tf.Tensor, size: tuple[int, int] | None = None) -> tf.Tensor:
    """Tiles f² thumbnails into one mosaic, row by row.

    Args:
        thumbnails: (f², h, w, C), or (N, f², h, w, C) for a batch of mosaics. Any dtype.
        size: The (height, width) to reach by repeating the last row and column, for an original
            whose size f does not divide.

    Returns:
        (f·h, f·w, C) or (N, f·h, f·w, C), in the same dtype.
    """
    thumbnails = tf.convert_to_tensor(thumbnails)
    shape = thumbnails.shape
    if shape.rank not in (4, 5) or not shape[-4] or math.isqrt(shape[-4]) ** 2 != shape[-4]:
        raise InputError(
            f"Expected thumbnails of shape (f*f, h, w, C) or (N, f*f, h, w, C), but got {shape}."
        )
    if shape.rank == 4:
        return grid_concat(thumbnails[None], size)[0]
    factor = math.isqrt(shape[1])
    count, _, height, width, channels = _sizes(thumbnails)
    tiles = tf.reshape(thumbnails, [count, factor, factor, height, width * channels])
    mosaics = tf.reshape(
        tf.transpose(tiles, [0, 1, 3, 2, 4]), [count, factor * height, factor * width, channels]
    )
    return _enlarge(mosaics, 1, size) if size else mosaics


def upsample(images: tf.Tensor, factor: int, size: tuple[int, int] | None = None) -> tf.Tensor:
    """Repeats each pixel over a factor x factor cell.

    Args:
        images: (h, w, C) or (N, h, w, C). Any dtype.
        factor: The side of a cell.
        size: The (height, width) to reach by repeating the last row and column.
    """
    images = tf.convert_to_tensor(images)
    thumbnail_shape(tuple(images.shape), 1)
    return _enlarge(images, require_count("factor", factor), size)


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
        return cls(**with_data_format(config))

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


def gps_transform(
    factor: int = 2, seed: int | None = None
) -> Callable[[tf.data.Dataset], tf.data.Dataset]:
    """Returns a function for `Dataset.apply` that shrinks each image as `GPSLayer` does.

    Elements may be images, tuples that start with one, or dicts with an "image", batched or not.
    Every pass over the data set draws anew; a `seed` makes the sequence of passes repeatable.
    """
    factor = require_count("factor", factor)

    @tf.autograph.experimental.do_not_convert
    def shrink(element: Any, key: tf.Tensor) -> Any:
        if isinstance(element, tuple):
            parts = (shrink(element[0], key), *element[1:])
            return type(element)(*parts) if hasattr(element, "_fields") else parts
        if isinstance(element, Mapping):
            if "image" not in element:
                raise InputError(f"Expected a dict with an 'image', but got {sorted(element)}.")
            return {**element, "image": shrink(element["image"], key)}
        return grid_sample(element, factor, Draws(0, key))

    def transform(dataset: tf.data.Dataset) -> tf.data.Dataset:
        # Seeded random operations inside `map` would repeat on every pass.
        keys = tf.data.Dataset.random(seed, rerandomize_each_iteration=True)
        return tf.data.Dataset.zip(dataset, keys).map(
            shrink, num_parallel_calls=tf.data.AUTOTUNE, deterministic=True
        )

    return transform


def _quotient(values: tf.Tensor, divisor: int) -> tf.Tensor:
    """`values // divisor`, by a shift where one will do: division is several times slower."""
    if divisor.bit_count() == 1:
        return tf.bitwise.right_shift(values, divisor.bit_length() - 1)
    return values // divisor


def _enlarge(images: tf.Tensor, factor: int, size: tuple[int, int] | None) -> tf.Tensor:
    for axis, wanted in zip((-3, -2), size or (None, None), strict=True):
        side = _sizes(images)[axis]
        if factor == 1 and wanted is not None and images.shape[axis] == wanted:
            continue
        source = tf.minimum(tf.range(wanted or side * factor) // factor, side - 1)
        images = tf.gather(images, source, axis=images.shape.rank + axis)
    return images


def _sizes(tensor: tf.Tensor) -> list[int | tf.Tensor]:
    """The shape, as Python ints where it is known, so that results keep their static shape."""
    return [tf.shape(tensor)[i] if size is None else size for i, size in enumerate(tensor.shape)]
