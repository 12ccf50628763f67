"""Batch normalisation: a quick form for CPUs, and a way to keep padding out of any network's."""

import contextlib
import functools
from collections.abc import Callable, Iterator
from typing import Any

import keras
import tensorflow as tf

from gps_keras.networks.hardware import suits_cpu_kernels


@keras.saving.register_keras_serializable("gps_keras")
class MapNormalization(keras.layers.BatchNormalization):
    """`BatchNormalization` of (N, H, W, C) maps, with a gradient written out for speed."""

    def call(
        self, inputs: tf.Tensor, training: bool | None = None, mask: tf.Tensor | None = None
    ) -> tf.Tensor:
        if not (training and self.trainable and mask is None and suits_cpu_kernels(inputs)):
            return super().call(inputs, training=training, mask=mask)
        scale, offset = tf.convert_to_tensor(self.gamma), tf.convert_to_tensor(self.beta)
        outputs, mean, variance = _normalise(inputs, scale, offset, self.epsilon)
        for average, value in ((self.moving_mean, mean), (self.moving_variance, variance)):
            average.assign(average * self.momentum + value * (1 - self.momentum))
        return outputs


def _normalise(
    maps: tf.Tensor, scale: tf.Tensor, offset: tf.Tensor, epsilon: float
) -> tuple[tf.Tensor, tf.Tensor, tf.Tensor]:
    # Broadcasting over 20 channels leaves the vector units idle, so work on whole image rows.
    _, _, width, channels = maps.shape
    rows = tf.reshape(maps, [-1, width * channels])
    ones = tf.ones([1, tf.shape(rows)[0]])
    count = tf.cast(tf.shape(rows)[0] * width, tf.float32)

    def total(rows: tf.Tensor) -> tf.Tensor:
        return tf.reduce_sum(tf.reshape(ones @ rows, [width, channels]), 0)

    def along_row(per_channel: tf.Tensor) -> tf.Tensor:
        return tf.tile(per_channel, [width])

    mean = total(tf.stop_gradient(rows)) / count
    centred = tf.nn.bias_add(tf.stop_gradient(rows), along_row(-mean))
    variance = total(tf.square(centred)) / count
    inverse = tf.math.rsqrt(variance + epsilon)

    @tf.custom_gradient
    def apply(rows: tf.Tensor, scale: tf.Tensor, offset: tf.Tensor) -> tuple[tf.Tensor, Callable]:
        gain = along_row(scale * inverse)

        def gradient(upstream: tf.Tensor) -> tuple[tf.Tensor, ...]:
            to_offset, to_scale = total(upstream), total(upstream * centred) * inverse
            across = upstream - centred * along_row(to_scale * inverse / count)
            return tf.nn.bias_add(across, along_row(-to_offset / count)) * gain, to_scale, to_offset

        return tf.nn.bias_add(centred * gain, along_row(offset)), gradient

    outputs = tf.reshape(apply(rows, scale, offset), [-1, *maps.shape[1:]])
    return outputs, mean, variance


@contextlib.contextmanager
def statistics_from(network: keras.Layer, real_rows: tf.Tensor | None) -> Iterator[None]:
    """Within the block, each `BatchNormalization` in `network` counts only the real rows.

    Keras drops a mask at the first convolution, so it is handed to those layers directly.
    """
    layers = [] if real_rows is None else _normalisation_layers(network)
    for layer in layers:
        layer.call = functools.partial(_call_masked, layer, real_rows)
    try:
        yield
    finally:
        for layer in layers:
            del layer.call


def _call_masked(
    layer: keras.Layer, real_rows: tf.Tensor, inputs: tf.Tensor, **kwargs: Any
) -> tf.Tensor:
    mask = tf.reshape(real_rows, [-1] + [1] * (inputs.shape.rank - 2))
    return type(layer).call(layer, inputs, **{**kwargs, "mask": mask})


def _normalisation_layers(network: keras.Layer) -> list[keras.Layer]:
    found: dict[int, keras.Layer] = {}
    pending: list[Any] = [network]
    while pending:
        item = pending.pop()
        if isinstance(item, list | tuple):
            pending.extend(item)
        elif isinstance(item, keras.Layer) and id(item) not in found:
            found[id(item)] = item
            pending.extend(vars(item).values())
    return [layer for layer in found.values() if isinstance(layer, keras.layers.BatchNormalization)]
