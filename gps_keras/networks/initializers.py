"""PyTorch's default initial weights, which the paper's baselines were tuned with."""

import keras
import numpy as np


def fan_in_uniform(fan_in: int, generator: np.random.Generator) -> keras.Initializer:
    """Uniform within ±1/√fan_in, seeded from `generator`."""
    bound = fan_in**-0.5
    return keras.initializers.RandomUniform(-bound, bound, seed=int(generator.integers(2**31 - 1)))
