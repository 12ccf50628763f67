"""The one rule for images and labels, whichever way they reach a learner.

It runs on the host before a step, so a refused batch changes nothing and XLA cannot drop it.
"""

from collections.abc import Mapping
from typing import Any

import keras
import numpy as np
import tensorflow as tf

from gps_keras.utils.arrays import pixel_values
from gps_keras.utils.errors import InputError
from gps_keras.utils.text import refuse_lookalikes

LABEL_LIMIT = 2**20


def unpack(data: Any) -> tuple[Any, Any, Any]:
    """Images, labels and sample weights, from a tuple or from a dict as TFDS gives it."""
    images, labels, weights = keras.utils.unpack_x_y_sample_weight(data)
    if isinstance(images, Mapping):
        if "image" not in images:
            raise InputError(f"Expected a dict with an 'image', but got {sorted(images)}.")
        images, labels = images["image"], images.get("label") if labels is None else labels
    is_one_input = isinstance(images, list | tuple) and len(images) == 1
    if is_one_input and len(getattr(images[0], "shape", ())) == 4:
        (images,) = images
    return images, labels, weights


def checked_images(images: Any, shape: tuple[int, ...], any_size: bool = False) -> np.ndarray:
    """Returns a batch with values from 0 to 255: uint8 as it is, anything else as float32."""
    # Keras takes a list of images for as many inputs, and would hand over strips of their rows.
    if isinstance(images, list | tuple) and any(map(tf.is_tensor, images)):
        raise InputError("Expected one array of images, not a list of them. Use np.stack.")
    try:
        images = np.asarray(images)
    except ValueError:
        raise InputError("The images of a batch must have one size. Resize them first.") from None
    if images.ndim != 4 or images.shape[3] != shape[2] or not images.size:
        wanted = f"(N, H, W, {shape[2]})"
        raise InputError(f"Expected a batch of images of shape {wanted}, but got {images.shape}.")
    if not any_size and images.shape[1:] != shape:
        raise InputError(
            f"The replay buffer needs batches of shape {(None, *shape)}, "
            f"but got {images.shape}. Resize and batch the images first."
        )
    return pixel_values(images, "Images")


def checked_labels(labels: Any, count: int, limit: int | None = None) -> np.ndarray:
    """Returns `count` labels as int64 (N,), each from 0 and below `limit`."""
    if labels is None:
        raise InputError("Learning and evaluating need batches of (images, labels).")
    labels = np.asarray(labels)
    is_whole = labels.dtype.kind in "biu" or (labels.dtype.kind == "f" and not np.any(labels % 1))
    if not is_whole or labels.shape not in ((count,), (count, 1)):
        raise InputError(
            f"Labels must be one integer an image, but {count} images have {labels.dtype} "
            f"{labels.shape}. Take the argmax of one-hot labels; add_classes numbers names."
        )
    limit = limit or LABEL_LIMIT
    if labels.min() < 0 or labels.max() >= limit:
        raise InputError(
            f"Labels must be from 0 to {limit - 1}, but run from {labels.min()} to {labels.max()}. "
            "A learner that has a max_classes gets more room from learner.with_max_classes(count)."
        )
    return labels.astype(np.int64).reshape(count)


def training_batch(data: Any, shape: tuple[int, ...], limit: int | None) -> tuple[Any, Any]:
    """Images as uint8 and labels as int64. Within a graph, only their shapes can be checked."""
    images, labels, weights = unpack(data)
    if weights is not None:
        raise InputError("sample_weight and class_weight are not supported in fit.")
    if tf.executing_eagerly():
        images = checked_images(images, shape)
        pixels = images if images.dtype == np.uint8 else images.round().astype(np.uint8)
        return pixels, checked_labels(labels, len(images), limit)
    images, labels = tf.convert_to_tensor(images), tf.convert_to_tensor(labels)
    rows = images.shape[:1]
    are_labels = any(labels.shape.is_compatible_with(x) for x in (rows, rows.concatenate([1])))
    if not (images.shape.is_compatible_with((None, *shape)) and are_labels):
        raise InputError(
            f"Expected images of shape {(None, *shape)} and one integer label for each, but got "
            f"{images.shape} and {labels.shape}."
        )
    pixels = tf.saturate_cast(tf.round(images) if images.dtype.is_floating else images, tf.uint8)
    return tf.ensure_shape(pixels, (None, *shape)), tf.reshape(tf.cast(labels, tf.int64), [-1])


def in_range(labels: tf.Tensor, limit: int | None) -> tf.Operation | None:
    """An operation that checks the labels as a graph runs. XLA leaves it out."""
    limit = limit or LABEL_LIMIT
    # `tf.debugging` would add a branch, which XLA keeps.
    return tf.raw_ops.Assert(
        condition=tf.reduce_all((labels >= 0) & (labels < limit)),
        data=[f"Labels must be from 0 to {limit - 1}, but are", labels],
    )


def labels_by_name(known: list[str], names: list[str]) -> np.ndarray:
    """The learner's label for each of a data set's `names`. New ones follow the `known`."""
    labels = {name: label for label, name in enumerate(known)}
    refuse_lookalikes(known, names)
    return np.array([labels.setdefault(name, len(labels)) for name in names], np.int64)
