"""Which DCT coefficients get how many bits, and packing them into bytes.

Stored memories depend on every number here.
"""

import dataclasses
import math

import numpy as np
import tensorflow as tf

MEAN_BITS = 8
GAIN_BITS = 6

_MOST_BITS = 8
# In natural images amplitude falls roughly as 1/frequency, and colour has less of it than light.
_LUMA_DECAY, _CHROMA_DECAY, _CHROMA_SCALE = 1.3, 1.5, 0.3
_BAND_STARTS = 24 * 4 ** np.arange(12)


@dataclasses.dataclass(frozen=True, eq=False)
class Allocation:
    """The coded coefficients, strongest first.

    Attributes:
        index: Each one's place in a flattened (C, H, W) spectrum.
        bits: Its width, from 1 to 8.
        amplitude: Its expected size, up to a gain that each image stores for each band.
        band: Its band, from 0.
    """

    index: np.ndarray
    bits: np.ndarray
    amplitude: np.ndarray
    band: np.ndarray

    @property
    def bands(self) -> int:
        return int(self.band.max(initial=-1)) + 1


def allocate(shape: tuple[int, ...], size: int) -> Allocation:
    """Shares out what `size` bytes have left after the planes' means and the bands' gains."""
    available = 8 * size - MEAN_BITS * shape[-1]
    # Fewer bits never need more bands, so the second allocation fits.
    return _water_fill(shape, available - GAIN_BITS * _water_fill(shape, available).bands)


def _water_fill(shape: tuple[int, ...], total: int) -> Allocation:
    """Gives each bit to the coefficient with the largest error left; a bit halves that error."""
    height, width, channels = shape
    side = math.sqrt(height * width)
    frequency = np.hypot(np.arange(height)[:, None] / height, np.arange(width) / width) * side + 0.5
    is_chroma = np.broadcast_to(
        ((np.arange(channels) > 0) & (channels == 3))[:, None, None], (channels, height, width)
    )
    amplitude = side * np.where(
        is_chroma, _CHROMA_SCALE * frequency**-_CHROMA_DECAY, frequency**-_LUMA_DECAY
    )
    # Rounding makes ties fall the same way on every machine.
    level = np.log2(amplitude).round(6).ravel()
    index = np.argsort(-level, kind="stable")
    index = index[index % (height * width) != 0]  # The means are stored apart.
    worth = (level[index, None] - np.arange(_MOST_BITS)).round(6).ravel()
    granted = np.argsort(-worth, kind="stable")[: max(total, 0)] // _MOST_BITS
    bits = np.bincount(granted)
    index = index[: len(bits)]

    chroma = is_chroma.ravel()[index]
    rank = np.where(chroma, np.cumsum(chroma), np.cumsum(~chroma)) - 1
    band = 2 * np.searchsorted(_BAND_STARTS, rank, side="right") + chroma
    return Allocation(index, bits, amplitude.ravel()[index], np.unique_inverse(band)[1])


def pack(fields: tf.Tensor, widths: np.ndarray, size: int) -> tf.Tensor:
    """Packs int32 (N, F) into uint8 (N, size), low bit first. Field i has widths[i] <= 8 bits."""
    byte, shift = _positions(widths)
    # Fields do not overlap, so adding them is the same as setting their bits.
    shifted = tf.transpose(fields * 2**shift)
    parts = tf.concat([shifted % 256, shifted // 256], 0)
    packed = tf.math.unsorted_segment_sum(parts, np.concatenate([byte, byte + 1]), size + 1)
    return tf.cast(tf.transpose(packed[:size]), tf.uint8)


def unpack(codes: tf.Tensor, widths: np.ndarray) -> tf.Tensor:
    """The inverse of `pack`."""
    byte, shift = _positions(widths)
    values = tf.pad(tf.cast(codes, tf.int32), [[0, 0], [0, 1]])
    pairs = tf.gather(values[:, :-1] + 256 * values[:, 1:], byte, axis=1)
    return pairs // 2**shift % 2 ** widths.astype(np.int32)


def _positions(widths: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    return np.divmod((np.cumsum(widths) - widths).astype(np.int32), np.int32(8))
