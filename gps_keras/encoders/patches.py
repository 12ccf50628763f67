"""A fixed bank of whitened image patches (Coates et al., 2011; Thiry et al., 2021)."""

from typing import Any, ClassVar

import keras
import numpy as np
import tensorflow as tf

from gps_keras.encoders.heads import pooled_to
from gps_keras.utils.arrays import unit_rows
from gps_keras.utils.errors import require_count
from gps_keras.utils.tensors import add_state

SIDE = 32
_PATCH = 5
_CONTRAST_FLOOR = 10.0  # A variance, in levels of 255. It keeps flat patches from becoming noise.
_WHITENING_FLOOR = 0.1
_THRESHOLD = 0.5
_SAMPLES, _PRIOR_SAMPLES = 40_000, 2_000
_KMEANS_ROUNDS = 10


@keras.saving.register_keras_serializable("gps_keras")
class PatchBank(keras.layers.Layer):
    """Gives two features a filter and cell: how much the cell matches the filter, and its negative.

    The filters start from a formula for natural images, and so depend on no data until `adapt`.

    Args:
        filters: How many patches the bank has. The covariance grows with its square.
        seed: Decides which.
        cells: The side of the grid over which responses are averaged.
        blur: The deviation of each cell's Gaussian window, in cells. 0 gives hard edges.
    """

    hyperparameters = ("filters",)
    sees_patches = adapts_to_stream = True
    lda_defaults: ClassVar[dict[str, Any]] = {
        "shrinkage": 0.002,
        "few_image_shrinkage": 1.0,
        "mirror": True,
        "flip": False,
        "calibration_size": 100,
    }

    def __init__(
        self, filters: int = 112, seed: int = 0, cells: int = 3, blur: float = 0.43, **kwargs: Any
    ) -> None:
        super().__init__(**{**kwargs, "dtype": "float32"})
        self.filters, self.seed = require_count("filters", filters), seed
        self.cells, self.blur = cells, blur
        self.size = 2 * cells**2 * filters

    def build(self, input_shape: tuple[Any, ...]) -> None:
        shape = (_PATCH, _PATCH, input_shape[-1], self.filters)
        self.kernel = add_state(self, "kernel", shape)
        self.bias = add_state(self, "bias", shape[3:])
        with tf.init_scope():
            generator = np.random.default_rng([self.seed, 3])
            self._choose(_natural_patches(_SAMPLES, shape[2], generator), generator, rounds=0)

    def adapt(self, images: np.ndarray) -> None:
        """Takes the filters from images with values of 0 to 1."""
        generator, channels = np.random.default_rng([self.seed, 4]), images.shape[-1]
        windows = np.lib.stride_tricks.sliding_window_view(
            255 * thumbnails(tf.constant(images, tf.float32)).numpy(),
            (_PATCH, _PATCH, channels),
            (1, 2, 3),
        )
        places = tuple(generator.integers(0, size, _SAMPLES) for size in windows.shape[:3])
        own = windows[places].reshape(_SAMPLES, -1)
        # Flat or grey first images must not leave the bank blind to what comes later.
        prior = _natural_patches(max(_PRIOR_SAMPLES, self.filters), channels, generator)
        self._choose(np.concatenate([own[own.var(1) > 1], prior]), generator, _KMEANS_ROUNDS)

    def call(self, images: tf.Tensor) -> tf.Tensor:
        pixels = 255 * thumbnails(images) - 128
        kernel = tf.convert_to_tensor(self.kernel)
        box = tf.ones([*kernel.shape[:3], 1]) / kernel.shape[:3].num_elements()
        mean, square = (tf.nn.conv2d(x, box, 1, "VALID") for x in (pixels, tf.square(pixels)))
        contrast = tf.math.rsqrt(tf.nn.relu(square - tf.square(mean)) + _CONTRAST_FLOOR)
        responses = tf.nn.conv2d(pixels, kernel, 1, "VALID") * contrast
        side = responses.shape[1]
        responses = tf.reshape(responses, [-1, side**2, self.filters])
        windows = tf.constant(_windows(side, self.cells, self.blur), tf.float32)
        # The bias goes into the thresholds, which spares passes over the large map.
        high, low = _THRESHOLD - self.bias, -_THRESHOLD - self.bias
        above = windows @ tf.maximum(responses, high) - high
        below = low - windows @ tf.minimum(responses, low)
        return tf.reshape(tf.sqrt(tf.nn.relu(tf.concat([above, below], 2))), [-1, self.size])

    def compute_output_shape(self, input_shape: tuple[Any, ...]) -> tuple[Any, ...]:
        return input_shape[0], self.size

    def get_config(self) -> dict[str, Any]:
        names = ("filters", "seed", "cells", "blur")
        return super().get_config() | {name: getattr(self, name) for name in names}

    def _choose(self, patches: np.ndarray, generator: np.random.Generator, rounds: int) -> None:
        patches = patches - patches.mean(1, keepdims=True)
        patches = patches / np.sqrt(patches.var(1, keepdims=True) + _CONTRAST_FLOOR)
        centre = patches.mean(0)
        variances, axes = np.linalg.eigh(np.cov(patches.T))
        whiten = axes / np.sqrt(variances + _WHITENING_FLOOR) @ axes.T
        white = ((patches - centre) @ whiten).astype(np.float32)
        filters = unit_rows(white[generator.choice(len(white), self.filters)])
        for _ in range(rounds):
            # Spherical k-means, in which a filter also stands for its negative.
            matches = white @ filters.T
            best = np.abs(matches).argmax(1)
            np.add.at(filters, best, white * matches[np.arange(len(best)), best, None])
            filters = unit_rows(filters)
        kernel = whiten @ filters.T
        self.bias.assign(-centre @ kernel)
        # Whitening and taking away each patch's mean both fold into the convolution.
        self.kernel.assign((kernel - kernel.mean(0)).reshape(self.kernel.shape))


def thumbnails(images: tf.Tensor) -> tf.Tensor:
    return images if tuple(images.shape[1:3]) == (SIDE, SIDE) else pooled_to(images, SIDE)


def _windows(side: int, cells: int, blur: float) -> np.ndarray:
    """(cells², side²): each cell's weights for the places of a map."""
    offsets = (np.arange(side) + 0.5) * cells / side - (np.arange(cells) + 0.5)[:, None]
    weights = np.exp(-((offsets / blur) ** 2) / 2) if blur else np.abs(offsets) < 0.5
    weights = weights / weights.sum(1, keepdims=True)
    return np.kron(weights, weights)


def _natural_patches(count: int, channels: int, generator: np.random.Generator) -> np.ndarray:
    """Gaussian patches in which near pixels, and the colours of a pixel, are alike."""
    rows, columns = np.mgrid[:_PATCH, :_PATCH].reshape(2, -1)
    distances = np.hypot(rows[:, None] - rows, columns[:, None] - columns)
    covariance = np.kron(0.88**distances, 60**2 * (0.9 + 0.1 * np.eye(channels)))
    return generator.normal(size=(count, len(covariance))) @ np.linalg.cholesky(covariance).T
