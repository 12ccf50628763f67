"""Keeping padding rows out of any network's batch normalisation."""

import contextlib
import functools
from collections.abc import Iterator
from typing import Any

import keras
import tensorflow as tf


@contextlib.contextmanager
def statistics_from(network: keras.Layer, real_rows: tf.Tensor | None) -> Iterator[None]:
    """Within the block, each `BatchNormalization` in `network` counts only the real rows.

    Keras drops a mask at the first convolution, so it is handed to those layers directly.
    """
    layers = [] if real_rows is None else all_layers(network)
    layers = [layer for layer in layers if isinstance(layer, keras.layers.BatchNormalization)]
    for layer in layers:
        layer.call = functools.partial(_call_masked, layer, real_rows)
    try:
        yield
    finally:
        for layer in layers:
            del layer.call


def is_masked(layer: keras.Layer) -> bool:
    """Whether `layer` is under `statistics_from`, so that it must not be bypassed."""
    return getattr(layer.call, "func", None) is _call_masked


def _call_masked(
    layer: keras.Layer, real_rows: tf.Tensor, inputs: tf.Tensor, **kwargs: Any
) -> tf.Tensor:
    mask = tf.reshape(real_rows, [-1] + [1] * (inputs.shape.rank - 2))
    return type(layer).call(layer, inputs, **{**kwargs, "mask": mask})


def all_layers(network: keras.Layer) -> list[keras.Layer]:
    """Also those within custom layers, which Keras lists only privately."""
    found: dict[int, keras.Layer] = {}
    pending: list[Any] = [network]
    while pending:
        item = pending.pop()
        if isinstance(item, list | tuple):
            pending.extend(item)
        elif isinstance(item, keras.Layer) and id(item) not in found:
            found[id(item)] = item
            pending.extend(vars(item).values())
    return list(found.values())
