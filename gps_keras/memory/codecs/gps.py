"""The paper's way to store images."""

from collections.abc import Sequence

import keras
import numpy as np
import tensorflow as tf

from gps_keras.memory.codecs.codec import Codec
from gps_keras.sampling.grid import grid_concat, grid_sample, upsample
from gps_keras.utils.draws import Draws


@keras.saving.register_keras_serializable("gps_keras")
class GPSCodec(Codec):
    """Stores a grid sample of each image and replays mosaics. A factor of 1 stores it whole."""

    def __init__(self, image_shape: Sequence[int], factor: int = 2) -> None:
        super().__init__(image_shape, factor)
        self.code_shape = self.thumbnail_shape
        self.input_shape = self.image_shape
        self.group_size = self.factor**2
        self._size = (self.image_shape[0], self.image_shape[1])

    def slots(self, budget: int) -> int:
        return budget * self.group_size

    def encode(self, images: tf.Tensor, draws: Draws) -> tf.Tensor:
        return grid_sample(images, self.factor, draws)

    def decode(self, codes: tf.Tensor) -> tf.Tensor:
        return self.view(upsample(codes, self.factor, self._size))

    def assemble(self, groups: tf.Tensor) -> tf.Tensor:
        return self.view(grid_concat(groups, self._size))

    def _could_encode(self, image: np.ndarray, codes: np.ndarray) -> np.ndarray:
        (rows, columns, channels), factor = self.code_shape, self.factor
        cells = image[: rows * factor, : columns * factor].reshape(
            rows, factor, -1, factor, channels
        )
        return (cells == codes[:, :, None, :, None]).all(-1).any((2, 4)).all((1, 2))
