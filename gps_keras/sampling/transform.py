"""Grid-based Patch Sampling as a `tf.data` transform."""

from collections.abc import Callable, Mapping
from typing import Any

import tensorflow as tf

from gps_keras.sampling.grid import grid_sample
from gps_keras.utils.draws import Draws
from gps_keras.utils.errors import InputError, require_count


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
