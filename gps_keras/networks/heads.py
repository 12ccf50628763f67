"""The small networks between an encoder and a loss."""

import keras
import numpy as np

from gps_keras.networks.initializers import fan_in_uniform

_PROJECTION_SIZE = 128


def projection_head(features: int, seed: int) -> keras.Model:
    """SCR's two dense layers, whose output the contrastive loss compares."""
    generator = np.random.default_rng([seed, 1])
    layers = [
        keras.layers.Dense(
            units,
            activation,
            kernel_initializer=fan_in_uniform(features, generator),
            bias_initializer=fan_in_uniform(features, generator),
        )
        for units, activation in ((features, "relu"), (_PROJECTION_SIZE, None))
    ]
    return keras.Sequential([keras.Input((features,)), *layers], name="projection")
