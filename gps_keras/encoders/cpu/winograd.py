"""Winograd's form of a 3x3 convolution, which needs a quarter of the multiplications."""

import math

import numpy as np
import tensorflow as tf

# Small magnitudes keep the rounding error near 1e-6 of the result's range.
_INTERPOLATION_POINTS = (0.0, 1.0, -1.0, 2.0, -0.5)
_LARGEST_TILE = 4
# With fewer channels for each pixel of side, the transforms cost more than they save.
_CHANNELS_PER_SIDE = 5


def winograd_pays(maps: tf.Tensor) -> bool:
    """True for small, deep maps. They include 2x2 ones, where oneDNN's weight gradient crawls."""
    _, height, width, channels = maps.shape
    return bool(max(height, width) * _CHANNELS_PER_SIDE <= channels)


def winograd_convolution(maps: tf.Tensor, kernel: tf.Tensor) -> tf.Tensor:
    """Equals `tf.nn.conv2d(maps, kernel, 1, "SAME")` for a 3x3 kernel, by matrix products alone."""
    _, height, width, channels = maps.shape
    filters = kernel.shape[-1]
    rows_in, rows_kernel, rows_out = _transforms(height)
    columns_in, columns_kernel, columns_out = _transforms(width)
    row_points, column_points = len(rows_kernel), len(columns_kernel)
    row_tiles = len(rows_in) // row_points

    kernel = _transform_plane(rows_kernel, columns_kernel, kernel)
    maps = _transform_plane(rows_in, columns_in, tf.transpose(maps, [1, 2, 0, 3]))
    products = tf.matmul(
        tf.reshape(maps, [row_points, row_tiles, column_points, -1, channels]),
        tf.reshape(kernel, [row_points, 1, column_points, channels, filters]),
    )
    maps = _transform_plane(rows_out, columns_out, products)
    return tf.transpose(tf.reshape(maps, [height, width, -1, filters]), [2, 0, 1, 3])


def _transforms(side: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The Toom-Cook matrices for the input, kernel and output along one axis, tiling included."""
    tile = min(side, _LARGEST_TILE)
    tiles, points = math.ceil(side / tile), tile + 2

    def evaluation(terms: int) -> np.ndarray:
        finite = np.vander(_INTERPOLATION_POINTS[: points - 1], terms, increasing=True)
        return np.vstack([finite, np.eye(terms)[-1]])  # The last point is infinity.

    inputs = np.zeros((points, tiles, tiles * tile + 2))
    outputs = np.zeros((tiles * tile, points, tiles))
    for index in range(tiles):
        start = index * tile
        inputs[:, index, start : start + points] = np.linalg.inv(evaluation(points)).T
        outputs[start : start + tile, :, index] = evaluation(tile).T
    # Dropping the columns that would meet the zero padding stands in for the padding.
    inputs = inputs[..., 1 : side + 1]
    return inputs.reshape(-1, side), evaluation(3), outputs[:side].reshape(side, -1)


def _transform_plane(rows: np.ndarray, columns: np.ndarray, values: tf.Tensor) -> tf.Tensor:
    """Applies one matrix to the first axis of `values` and one to the second."""
    both = np.kron(rows, columns)
    if max(both.shape) <= (_LARGEST_TILE + 2) ** 2:
        return tf.constant(both, values.dtype) @ tf.reshape(values, [both.shape[1], -1])
    values = tf.constant(rows, values.dtype) @ tf.reshape(values, [rows.shape[1], -1])
    values = tf.reshape(values, [len(rows), columns.shape[1], -1])
    return tf.constant(columns[None], values.dtype) @ values
