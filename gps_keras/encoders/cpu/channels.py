"""Sums and linear maps per channel, written as the operations that oneDNN does in one pass."""

import math
from collections.abc import Callable

import tensorflow as tf

from gps_keras.utils.system import convolves_in_bfloat16

# oneDNN's normalisation is several times slower unless the channels fill whole vectors.
_VECTOR_WIDTH = {tf.float32: 8, tf.bfloat16: 16}


def fills_vectors(maps: tf.Tensor) -> bool:
    return bool(maps.shape[3] % _VECTOR_WIDTH[maps.dtype] == 0)


def count(maps: tf.Tensor) -> tf.Tensor:
    """How many values each channel has."""
    return tf.cast(tf.size(maps, tf.int64) // maps.shape[3], tf.float32)


def moments(maps: tf.Tensor) -> tuple[tf.Tensor, tf.Tensor]:
    """Each channel's mean and variance, in float32."""
    if maps.dtype == tf.float32:
        mean = _sums(maps) / count(maps)
        return mean, tf.nn.relu(_dots(maps, maps) / count(maps) - tf.square(mean))
    # Only the normalisation's kernels read bfloat16 and give their sums in float32.
    wide, copies = _widened(maps)
    ones = tf.ones(wide.shape[3])
    result = tf.raw_ops.FusedBatchNormV3(x=wide, scale=ones, offset=ones, mean=[], variance=[])
    means, variances = (tf.reshape(each, [copies, -1]) for each in result[3:5])
    within, between = tf.reduce_mean(variances, 0), tf.math.reduce_variance(means, 0)
    return tf.reduce_mean(means, 0), within + between


def gradient_sums(
    upstream: tf.Tensor, maps: tf.Tensor, mean: tf.Tensor
) -> tuple[tf.Tensor, tf.Tensor]:
    """Each channel's sum of `upstream`, and of upstream · (maps - mean), in float32."""
    if maps.dtype == tf.float32:
        total = _sums(upstream)
        return total, _dots(upstream, maps) - mean * total
    wide, copies = _widened(maps)
    ones = tf.ones(wide.shape[3])
    _, dots, totals, *_ = tf.raw_ops.FusedBatchNormGradV3(
        y_backprop=_widened(upstream)[0],
        x=wide,
        scale=ones,
        reserve_space_1=tf.tile(mean, [copies]),
        reserve_space_2=ones / 2,
        reserve_space_3=ones,
        epsilon=0.5,  # With that variance, the kernel divides by one.
        is_training=False,
    )
    return _joined(totals, copies), _joined(dots, copies)


def affine(maps: tf.Tensor, gain: tf.Tensor, shift: tf.Tensor, relu: bool = False) -> tf.Tensor:
    """maps · gain + shift."""
    wide, copies = _widened(maps)
    return tf.reshape(_rows_added(wide, gain[None], shift, copies, relu), [-1, *maps.shape[1:]])


def blend(maps: list[tf.Tensor], gains: list[tf.Tensor], shift: tf.Tensor) -> tf.Tensor:
    """The sum of maps · gains, plus shift. It is rounded once, so small terms are not lost."""
    wide, copies = _widened(maps[0])
    rows = tf.stack([tf.reshape(each, [-1, *wide.shape[2:]]) for each in maps], axis=1)
    total = _rows_added(rows, tf.stack(gains), shift, copies, relu=False)
    return tf.reshape(total, [-1, *maps[0].shape[1:]])


def in_type_of_maps(operation: Callable, maps: tf.Tensor, *weights: tf.Tensor) -> tf.Tensor:
    """Rounds the weights and the result to the maps' type. The sums between are in float32."""
    operands = [tf.cast(each, maps.dtype) for each in (maps, *weights)]
    if not convolves_in_bfloat16():
        # TensorFlow's own kernels are twenty times slower than this, and sum in bfloat16.
        operands = [tf.cast(each, tf.float32) for each in operands]
    return tf.cast(operation(*operands), maps.dtype)


def _rows_added(
    wide: tf.Tensor, gains: tf.Tensor, shift: tf.Tensor, copies: int, relu: bool
) -> tf.Tensor:
    """A depthwise convolution over as many rows as `gains` has, fused with the shift and ReLU."""

    def convolve(wide: tf.Tensor, gains: tf.Tensor, shift: tf.Tensor) -> tf.Tensor:
        scaled = tf.nn.depthwise_conv2d(wide, gains[:, None, :, None], [1] * 4, "VALID")
        shifted = tf.nn.bias_add(scaled, shift)
        return tf.nn.relu(shifted) if relu else shifted

    return in_type_of_maps(convolve, wide, tf.tile(gains, [1, copies]), tf.tile(shift, [copies]))


def _dots(maps: tf.Tensor, others: tf.Tensor) -> tf.Tensor:
    """Each channel's sum of products, with no temporary map."""
    wide, copies = _widened(maps)
    sums = tf.nn.depthwise_conv2d_backprop_filter(
        wide, [1, 1, wide.shape[3], 1], _widened(others)[0], [1] * 4, "VALID"
    )
    return _joined(sums, copies)


def _sums(maps: tf.Tensor) -> tf.Tensor:
    _, _, width, channels = maps.shape
    rows = tf.reshape(maps, [-1, width * channels])
    return _joined(tf.ones([1, tf.shape(rows)[0]]) @ rows, width)


def _widened(maps: tf.Tensor) -> tuple[tf.Tensor, int]:
    """Joins neighbouring pixels until they fill whole vectors. Also returns how many a place."""
    _, height, width, channels = maps.shape
    copies = math.gcd(math.lcm(channels, _VECTOR_WIDTH[maps.dtype]) // channels, width)
    return tf.reshape(maps, [-1, height, width // copies, copies * channels]), copies


def _joined(sums: tf.Tensor, copies: int) -> tf.Tensor:
    return tf.reduce_sum(tf.reshape(sums, [copies, -1]), 0)
