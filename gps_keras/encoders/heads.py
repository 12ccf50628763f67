"""From an encoder's outputs to a loss: pooling to vectors, and small dense networks."""

import math
from typing import Any

import keras
import numpy as np
import tensorflow as tf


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


def fan_in_uniform(fan_in: int, generator: np.random.Generator) -> keras.Initializer:
    """PyTorch's default, which the paper's baselines were tuned with: uniform within ±1/√fan_in."""
    bound = fan_in**-0.5
    return keras.initializers.RandomUniform(-bound, bound, seed=int(generator.integers(2**31 - 1)))


def unit_length(vectors: tf.Tensor) -> tf.Tensor:
    return tf.math.l2_normalize(vectors, -1)


def embedding(output: tf.Tensor) -> tf.Tensor:
    """(N, d) as it is; anything larger averaged over its positions."""
    positions = list(range(1, output.shape.rank - 1))
    return tf.reduce_mean(output, positions) if positions else output


def pooled_to(maps: tf.Tensor, side: int) -> tf.Tensor:
    """Maps (N, H, W, C) averaged over the cells of a side x side grid, whatever H and W are."""
    maps = tf.transpose(maps, [0, 3, 1, 2])
    for _ in range(2):
        size = maps.shape[3]
        edges = np.arange(side + 1) * size / side
        overlaps = np.diff(np.clip(edges - np.arange(size)[:, None], 0, 1), axis=1)
        maps = tf.tensordot(maps, tf.constant(overlaps * side / size, maps.dtype), 1)
        maps = tf.transpose(maps, [0, 1, 3, 2])
    return tf.transpose(maps, [0, 2, 3, 1])


def quadrants(output: tf.Tensor) -> tf.Tensor:
    """A map (N, H, W, C) averaged over each quarter and flattened; else its `embedding`."""
    if output.shape.rank != 4:
        return embedding(output)
    sides = output.shape[1:3]
    if max(sides) > 2:
        window, stride = [math.ceil(n / 2) for n in sides], [max(n // 2, 1) for n in sides]
        output = tf.nn.avg_pool2d(output, window, stride, "VALID")
    return tf.reshape(output, [-1, math.prod(output.shape[1:])])
