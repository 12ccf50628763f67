"""The unit that the ResNet is made of."""

from typing import Any

import keras
import numpy as np
import tensorflow as tf

from gps_keras.encoders.heads import fan_in_uniform
from gps_keras.encoders.normalization import is_masked


class ConvNorm(keras.layers.Layer):
    """A convolution without bias, then batch normalisation, both with PyTorch's defaults."""

    def __init__(
        self,
        inputs: int,
        filters: int,
        size: int,
        stride: int,
        generator: np.random.Generator,
        **kwargs: Any,
    ) -> None:
        super().__init__(autocast=False, **kwargs)
        self.stride = stride
        self.kernel = self.add_weight(
            name="kernel",
            shape=(size, size, inputs, filters),
            initializer=fan_in_uniform(size * size * inputs, generator),
            autocast=False,
        )
        self.norm = keras.layers.BatchNormalization(
            momentum=0.9, epsilon=1e-5, dtype=self.dtype_policy
        )
        self.norm.build((None, None, None, filters))
        self.built = True

    @property
    def is_plain(self) -> bool:
        """Whether training normalises with the statistics of every row."""
        return self.norm.trainable and not is_masked(self.norm)

    def convolve(self, maps: tf.Tensor, kernel: tf.Tensor) -> tf.Tensor:
        if self.stride == 1:
            return tf.nn.conv2d(maps, kernel, 1, "SAME")
        # "SAME" would pad only the bottom and the right.
        margin = [kernel.shape[0] // 2] * 2
        maps = tf.pad(maps, [[0, 0], margin, margin, [0, 0]]) if any(margin) else maps
        return tf.nn.conv2d(maps, kernel, self.stride, "VALID")

    def call(self, maps: tf.Tensor, training: bool | None = None) -> tf.Tensor:
        kernel, norm = tf.cast(self.kernel, maps.dtype), self.norm
        if training:
            return norm(self.convolve(maps, kernel), training=training)
        # Folded into the convolution, the normalisation takes no pass over the maps of its own.
        gain = norm.gamma * tf.math.rsqrt(norm.moving_variance + norm.epsilon)
        shift = norm.beta - norm.moving_mean * gain
        return tf.nn.bias_add(self.convolve(maps, kernel * gain), shift)
