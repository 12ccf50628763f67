"""From an encoder's outputs, which may be vectors or maps, to feature vectors."""

import math

import tensorflow as tf


def unit_length(vectors: tf.Tensor) -> tf.Tensor:
    return tf.math.l2_normalize(vectors, -1)


def embedding(output: tf.Tensor) -> tf.Tensor:
    """(N, d) as it is; anything larger averaged over its positions."""
    positions = list(range(1, output.shape.rank - 1))
    return tf.reduce_mean(output, positions) if positions else output


def quadrants(output: tf.Tensor) -> tf.Tensor:
    """A map (N, H, W, C) averaged over each quarter and flattened; else its `embedding`."""
    if output.shape.rank != 4:
        return embedding(output)
    sides = output.shape[1:3]
    if max(sides) > 2:
        window, stride = [math.ceil(n / 2) for n in sides], [max(n // 2, 1) for n in sides]
        output = tf.nn.avg_pool2d(output, window, stride, "VALID")
    return tf.reshape(output, [-1, math.prod(output.shape[1:])])
