"""Thumbnails that cost the same bytes as a grid sample, to compare it with."""

import keras
import tensorflow as tf

from gps_keras.core.codec import cell_means
from gps_keras.core.draws import Draws
from gps_keras.gps.buffer import GPSCodec
from gps_keras.gps.sampling import grid_sample


@keras.saving.register_keras_serializable("gps_keras")
class MeanCodec(GPSCodec):
    """Stores the mean of each cell, where GPS stores a random pixel.

    Args:
        image_shape, factor, replay, enlarge: These have the meanings that they have in `GPSCodec`.

    Example:
        >>> memory = ReservoirBuffer(100, codec=MeanCodec((32, 32, 3)))
    """

    def encode(self, images: tf.Tensor, draws: Draws) -> tf.Tensor:
        return tf.cast(tf.round(cell_means(tf.cast(images, tf.float32), self.factor)), tf.uint8)


@keras.saving.register_keras_serializable("gps_keras")
class MiddleCodec(GPSCodec):
    """Stores the middle pixel of each cell. With an even factor, it is below and to the right.

    Args:
        image_shape, factor, replay, enlarge: These have the meanings that they have in `GPSCodec`.

    Example:
        >>> memory = ReservoirBuffer(100, codec=MiddleCodec((32, 32, 3)))
    """

    def encode(self, images: tf.Tensor, draws: Draws) -> tf.Tensor:
        return grid_sample(images, self.factor, None)
