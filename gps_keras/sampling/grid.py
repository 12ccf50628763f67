"""Shrinking images by grid sampling, and bringing the thumbnails back to full size."""

import math

import tensorflow as tf

from gps_keras.utils.draws import Draws
from gps_keras.utils.errors import InputError, require_count


def thumbnail_shape(shape: tuple[int | None, ...], factor: int) -> tuple[int | None, ...]:
    """Maps (..., H, W, C) to (..., H // factor, W // factor, C). Unknown sides stay unknown."""
    if len(shape) not in (3, 4):
        raise InputError(f"Expected images of shape (H, W, C) or (N, H, W, C), but got {shape}.")
    *batch, height, width, channels = shape
    if any(side is not None and side < factor for side in (height, width)):
        raise InputError(
            f"The factor {factor} is larger than the image, which is {height} x {width}. "
            "Use a smaller factor or larger images."
        )
    sides = [None if side is None else side // factor for side in (height, width)]
    return (*batch, *sides, channels)


def grid_sample(images: tf.Tensor, factor: int, draws: Draws | None) -> tf.Tensor:
    """Takes one whole pixel from each cell: a random one, or the middle one without `draws`.

    Rows and columns past the last complete cell are left out.
    """
    images = tf.convert_to_tensor(images)
    known_shape = thumbnail_shape(tuple(images.shape), factor)
    if images.shape.rank == 3:
        return grid_sample(images[None], factor, draws)[0]
    if draws is None:
        rows, columns = tf.shape(images)[1] // factor, tf.shape(images)[2] // factor
        middle = factor // 2
        sampled = images[:, middle : rows * factor : factor, middle : columns * factor : factor]
        return tf.ensure_shape(sampled, known_shape)

    count, height, width, channels = tf.unstack(tf.shape(images))
    rows, columns = height // factor, width // factor
    corners = tf.reshape((tf.range(rows)[:, None] * width + tf.range(columns)) * factor, [-1])
    places = draws.small_integers(count, rows * columns, factor * factor)
    in_image = corners + places + _quotient(places, factor) * (width - factor)
    # A batch may have more pixels than int32 counts.
    starts = tf.range(tf.cast(count, tf.int64))[:, None] * tf.cast(height * width, tf.int64)
    pixel = starts + tf.cast(in_image, tf.int64)
    pixels = tf.reshape(images, [-1, channels])
    # For slices this small, gather_nd takes half of gather's time.
    sampled = tf.reshape(tf.gather_nd(pixels, pixel[..., None]), [count, rows, columns, channels])
    return tf.ensure_shape(sampled, known_shape)


def grid_concat(thumbnails: tf.Tensor, size: tuple[int, int] | None = None) -> tf.Tensor:
    """Tiles f² thumbnails into one mosaic, row by row.

    Args:
        thumbnails: (f², h, w, C), or (N, f², h, w, C) for a batch of mosaics. Any dtype.
        size: The (height, width) to reach by repeating the last row and column, for an original
            whose size f does not divide.

    Returns:
        (f·h, f·w, C) or (N, f·h, f·w, C), in the same dtype.
    """
    thumbnails = tf.convert_to_tensor(thumbnails)
    shape = thumbnails.shape
    if shape.rank not in (4, 5) or not shape[-4] or math.isqrt(shape[-4]) ** 2 != shape[-4]:
        raise InputError(
            f"Expected thumbnails of shape (f*f, h, w, C) or (N, f*f, h, w, C), but got {shape}."
        )
    if shape.rank == 4:
        return grid_concat(thumbnails[None], size)[0]
    factor = math.isqrt(shape[1])
    count, _, height, width, channels = _sizes(thumbnails)
    tiles = tf.reshape(thumbnails, [count, factor, factor, height, width * channels])
    mosaics = tf.reshape(
        tf.transpose(tiles, [0, 1, 3, 2, 4]), [count, factor * height, factor * width, channels]
    )
    return _enlarge(mosaics, 1, size) if size else mosaics


def upsample(images: tf.Tensor, factor: int, size: tuple[int, int] | None = None) -> tf.Tensor:
    """Repeats each pixel over a factor x factor cell.

    Args:
        images: (h, w, C) or (N, h, w, C). Any dtype.
        factor: The side of a cell.
        size: The (height, width) to reach by repeating the last row and column.
    """
    images = tf.convert_to_tensor(images)
    thumbnail_shape(tuple(images.shape), 1)
    return _enlarge(images, require_count("factor", factor), size)


def cell_means(images: tf.Tensor, factor: int) -> tf.Tensor:
    """Averages float images (N, H, W, C) over the cells that `grid_sample` draws from."""
    return tf.nn.avg_pool2d(images, factor, factor, "VALID") if factor > 1 else images


def _quotient(values: tf.Tensor, divisor: int) -> tf.Tensor:
    """`values // divisor`, by a shift where one will do: division is several times slower."""
    if divisor.bit_count() == 1:
        return tf.bitwise.right_shift(values, divisor.bit_length() - 1)
    return values // divisor


def _enlarge(images: tf.Tensor, factor: int, size: tuple[int, int] | None) -> tf.Tensor:
    for axis, wanted in zip((-3, -2), size or (None, None), strict=True):
        side = _sizes(images)[axis]
        if factor == 1 and wanted is not None and images.shape[axis] == wanted:
            continue
        source = tf.minimum(tf.range(wanted or side * factor) // factor, side - 1)
        images = tf.gather(images, source, axis=images.shape.rank + axis)
    return images


def _sizes(tensor: tf.Tensor) -> list[int | tf.Tensor]:
    """The shape, as Python ints where it is known, so that results keep their static shape."""
    return [tf.shape(tensor)[i] if size is None else size for i, size in enumerate(tensor.shape)]
