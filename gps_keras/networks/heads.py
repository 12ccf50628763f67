"""The small networks between an encoder and a loss."""

from typing import Any

import keras
import numpy as np

from gps_keras.networks.initializers import fan_in_uniform

_PROJECTION_SIZE = 128


def dense(
    inputs: int,
    units: int,
    generator: np.random.Generator,
    *,
    fan_in: int | None = None,
    **kwargs: Any,
) -> keras.layers.Dense:
    """A built float32 layer with PyTorch's initial weights for `fan_in`, by default `inputs`."""
    layer = keras.layers.Dense(
        units,
        kernel_initializer=fan_in_uniform(fan_in or inputs, generator),
        bias_initializer=fan_in_uniform(fan_in or inputs, generator),
        dtype="float32",
        **kwargs,
    )
    layer.build((None, inputs))
    return layer


def projection_head(features: int, seed: int) -> keras.Model:
    """SCR's two dense layers, whose output the contrastive loss compares."""
    generator = np.random.default_rng([seed, 1])
    layers = [
        dense(features, features, generator, activation="relu"),
        dense(features, _PROJECTION_SIZE, generator),
    ]
    head = keras.Sequential([keras.Input((features,)), *layers], name="projection")
    head.dtype_policy = "float32"
    return head
