"""A fixed-rate transform codec for thumbnails."""

import math
from collections.abc import Sequence

import keras
import numpy as np
import tensorflow as tf

from gps_keras.core.codec import Codec, cell_means
from gps_keras.core.draws import Draws
from gps_keras.gps_plus.bits import GAIN_BITS, MEAN_BITS, allocate, pack, unpack
from gps_keras.utils.errors import InputError
from gps_keras.utils.gpu_precision import true_product

_RGB_TO_YCBCR = np.array(
    [[0.299, 0.587, 0.114], [-0.168736, -0.331264, 0.5], [0.5, -0.418688, -0.081312]]
)
# The step of the best uniform quantiser for a unit Gaussian, at 1 to 8 bits.
_GAUSSIAN_STEPS = np.array([1.596, 0.9957, 0.5860, 0.3352, 0.1881, 0.1041, 0.0569, 0.0308])
_LEVELS_PER_OCTAVE, _UNIT_GAIN_LEVEL = 4, 50
_FEWEST_BYTES_PER_PLANE = 4


@keras.saving.register_keras_serializable("gps_keras")
class DCTCodec(Codec):
    """Shrinks each image to a thumbnail, and stores that as DCT coefficients in a fixed size.

    The network runs at the thumbnail's size. A code holds each plane's mean, a gain per band of
    frequencies, and the coefficients. Bits are shared out by a formula for the spectrum of natural
    images, so no table is stored or fitted.

    Args:
        image_shape: The height, width and channels of a full-size image. RGB is coded as YCbCr.
        factor: The thumbnail has the mean of each cell of this side.
        bits_per_pixel: The size of a code per pixel of the thumbnail, for all planes together. A
            higher rate gives finer exemplars, and fewer of them.

    Example:
        >>> DCTCodec((32, 32, 3)).code_shape
        (80,)
    """

    hyperparameters = ("bits_per_pixel",)

    def __init__(
        self, image_shape: Sequence[int], factor: int = 2, bits_per_pixel: float = 2.5
    ) -> None:
        super().__init__(image_shape, factor)
        if not 0 < bits_per_pixel < math.inf:
            raise InputError(f"bits_per_pixel must be above 0, but is {bits_per_pixel}.")
        self.bits_per_pixel = bits_per_pixel
        self.input_shape = height, width, channels = self.thumbnail_shape
        size = max(int(bits_per_pixel * height * width / 8), _FEWEST_BYTES_PER_PLANE * channels)
        self.code_shape = (size,)

        plan = allocate(self.thumbnail_shape, size)
        self._index = plan.index.astype(np.int32)
        self._band = plan.band.astype(np.int32)
        self._amplitude = plan.amplitude.astype(np.float32)
        self._step = (plan.amplitude * _GAUSSIAN_STEPS[plan.bits - 1]).astype(np.float32)
        self._half_range = (2.0 ** (plan.bits - 1)).astype(np.float32)
        membership = plan.band[:, None] == np.arange(plan.bands)
        self._band_average = (membership / membership.sum(0)).astype(np.float32)
        self._sections = [channels, plan.bands, len(plan.bits)]
        self._widths = np.concatenate([[MEAN_BITS] * channels, [GAIN_BITS] * plan.bands, plan.bits])
        self._widths = self._widths.astype(np.int32)
        self._colours = _RGB_TO_YCBCR if channels == 3 else np.eye(channels)

    def view(self, images: tf.Tensor) -> tf.Tensor:
        return cell_means(super().view(images), self.factor)

    def training_view(self, images: tf.Tensor) -> tf.Tensor:
        # Otherwise the network learns, in a long stream, that a clean image is of a new class.
        return self.decode(self.encode(images))

    def encode(self, images: tf.Tensor, draws: Draws | None = None) -> tf.Tensor:
        height, width, _ = self.thumbnail_shape
        planes = tf.transpose(self.view(images), [0, 3, 1, 2])
        means = tf.round(255 * tf.reduce_mean(planes, [2, 3]))
        spectrum = _transform(planes, self._colours, _dct(height), _dct(width))
        flat = tf.reshape(spectrum, [-1, math.prod(self.thumbnail_shape)])
        coefficients = tf.gather(flat, self._index, axis=1)

        power = true_product(tf.square(coefficients / self._amplitude), self._band_average)
        octaves = tf.math.log(power + 1e-30) / (2 * math.log(2))
        levels = tf.round(octaves * _LEVELS_PER_OCTAVE) + _UNIT_GAIN_LEVEL
        levels = tf.clip_by_value(levels, 0, 2**GAIN_BITS - 1)
        cells = tf.floor(tf.math.divide_no_nan(coefficients, self._steps(levels)))
        cells = tf.minimum(tf.maximum(cells + self._half_range, 0), 2 * self._half_range - 1)
        fields = tf.cast(tf.concat([means, levels, cells], 1), tf.int32)
        return pack(fields, self._widths, self.code_shape[0])

    def decode(self, codes: tf.Tensor) -> tf.Tensor:
        height, width, channels = self.thumbnail_shape
        fields = tf.cast(unpack(codes, self._widths), tf.float32)
        means, levels, cells = tf.split(fields, self._sections, 1)
        coefficients = (cells - self._half_range + 0.5) * self._steps(levels)
        flat = tf.math.unsorted_segment_sum(
            tf.transpose(coefficients), self._index, channels * height * width
        )
        spectrum = tf.reshape(tf.transpose(flat), [-1, channels, height, width])
        planes = _transform(spectrum, np.linalg.inv(self._colours), _dct(height).T, _dct(width).T)
        images = tf.transpose(planes, [0, 2, 3, 1]) + means[:, None, None] / 255
        return tf.clip_by_value(images, 0, 1)

    def _steps(self, levels: tf.Tensor) -> tf.Tensor:
        # Level 0 is silence, which keeps flat images flat and grey images grey.
        gains = tf.where(levels > 0, 2 ** ((levels - _UNIT_GAIN_LEVEL) / _LEVELS_PER_OCTAVE), 0.0)
        return tf.gather(gains, self._band, axis=1) * self._step


def _dct(size: int) -> np.ndarray:
    """The orthonormal DCT-II matrix."""
    frequency, position = np.ogrid[:size, :size]
    scale = np.sqrt(np.where(frequency == 0, 1, 2) / size)
    return scale * np.cos(np.pi * frequency * (position + 0.5) / size)


def _transform(
    planes: tf.Tensor, colours: np.ndarray, rows: np.ndarray, columns: np.ndarray
) -> tf.Tensor:
    """Applies a matrix along each axis of (N, C, H, W) but the first."""
    for matrix in (columns, rows, colours):
        planes = tf.transpose(true_product(planes, matrix.T), [0, 3, 1, 2])
    return planes
