"""SSD's auxiliary network, as pure functions of its weights, and the losses that it defines."""

import math
from collections.abc import Sequence

import tensorflow as tf

from gps_keras.core.draws import Draws
from gps_keras.core.losses import EXCLUDED, row_cross_entropy
from gps_keras.encoders.heads import unit_length
from gps_keras.utils.errors import InputError

BLOCKS = 3
DISTORTION_DRAWS = 5
_WEIGHTS_PER_BLOCK = 4  # The kernel, its bias, and the normalisation's scale and shift.


def weight_shapes(input_shape: Sequence[int], filters: int, classes: int) -> list[tuple[int, ...]]:
    height, width, channels = input_shape
    if min(height, width) < 2**BLOCKS:
        raise InputError(f"SSD needs images of at least {2**BLOCKS} px. Raise the image size.")
    shapes: list[tuple[int, ...]] = []
    for inputs in [channels] + [filters] * (BLOCKS - 1):
        shapes += [(3, 3, inputs, filters), (filters,), (filters,), (filters,)]
    return [*shapes, ((height >> BLOCKS) * (width >> BLOCKS) * filters, classes), (classes,)]


def initial_weights(shapes: Sequence[tuple[int, ...]], draws: Draws) -> list[tf.Tensor]:
    """PyTorch's defaults, as in `fan_in_uniform`, but drawn inside a step."""
    weights = []
    for start in range(0, len(shapes), _WEIGHTS_PER_BLOCK):
        kernel, bias, *normalisation = shapes[start : start + _WEIGHTS_PER_BLOCK]
        bound = math.prod(kernel[:-1]) ** -0.5
        weights += [draws.uniform(shape, -bound, bound) for shape in (kernel, bias)]
        weights += [tf.ones(bias), tf.zeros(bias)] if normalisation else []
    return weights


def kernels(weights: Sequence[tf.Tensor]) -> list[tf.Tensor]:
    """The convolution kernels, whose gradients are the ones that are matched."""
    return list(weights[:-2:_WEIGHTS_PER_BLOCK])


def features(weights: Sequence[tf.Tensor], images: tf.Tensor) -> tf.Tensor:
    """Three blocks of convolution, instance normalisation, ReLU and 2x2 pooling, flattened."""
    maps = images
    for start in range(0, BLOCKS * _WEIGHTS_PER_BLOCK, _WEIGHTS_PER_BLOCK):
        kernel, bias, scale, shift = weights[start : start + _WEIGHTS_PER_BLOCK]
        maps = tf.nn.conv2d(maps, kernel, 1, "SAME") + bias
        # Not `tf.nn.moments`, which stops a gradient that the second derivative needs.
        maps -= tf.reduce_mean(maps, [1, 2], keepdims=True)
        maps *= tf.math.rsqrt(tf.reduce_mean(tf.square(maps), [1, 2], keepdims=True) + 1e-5)
        maps = tf.nn.avg_pool2d(tf.nn.relu(maps * scale + shift), 2, 2, "VALID")
    return tf.reshape(maps, [-1, weights[-2].shape[0]])


def row_losses(
    weights: Sequence[tf.Tensor], vectors: tf.Tensor, labels: tf.Tensor, classes: tf.Tensor
) -> tf.Tensor:
    """The cross-entropy of each row of `features`, among the first `classes` outputs."""
    logits = vectors @ weights[-2] + weights[-1]
    seen = tf.range(logits.shape[1], dtype=tf.int64) < classes
    return row_cross_entropy(tf.where(seen, logits, EXCLUDED), labels)


def signature(
    weights: Sequence[tf.Tensor],
    images: tf.Tensor,
    shares: tf.Tensor,
    label: tf.Tensor,
    classes: tf.Tensor,
) -> list[tf.Tensor]:
    """What a set of one class's images is to the network, each image counting by its share.

    Returns the gradient of the cross-entropy for each kernel, then the mean unit-length feature.
    All are sums over the images, so a large set can be taken in parts.
    """
    with tf.GradientTape() as tape:
        tape.watch(kernels(weights))
        vectors = features(weights, images)
        labels = tf.fill(tf.shape(shares), label)
        loss = tf.reduce_sum(shares * row_losses(weights, vectors, labels, classes))
    centre = tf.reduce_sum(shares[:, None] * unit_length(vectors), 0)
    return [*tape.gradient(loss, kernels(weights)), centre]


def mismatch(
    summary: Sequence[tf.Tensor], real: Sequence[tf.Tensor], anchors: tf.Tensor, mask: tf.Tensor
) -> tf.Tensor:
    """How far two signatures differ: in their gradients, and in their distances to `anchors`."""
    pairs = zip(summary[:-1], real[:-1], strict=True)
    gradients = tf.add_n([tf.reduce_sum(tf.square(ours - theirs)) for ours, theirs in pairs])
    ours, theirs = (
        tf.sqrt(tf.reduce_sum(tf.square(each[-1] - anchors), 1) + 1e-12) for each in (summary, real)
    )
    return gradients + tf.reduce_sum(tf.where(mask, tf.abs(ours - theirs), 0.0))


def distort(images: tf.Tensor, noise: tf.Tensor) -> tf.Tensor:
    """A differentiable change of brightness, saturation, contrast and position, with no clipping.

    Args:
        images: (N, H, W, C).
        noise: (N, DISTORTION_DRAWS), uniform from 0 to 1.
    """
    brightness, saturation, contrast = tf.unstack(noise[:, :3, None, None, None], axis=1)
    images += brightness - 0.5
    grey = tf.reduce_mean(images, 3, keepdims=True)
    images = grey + (images - grey) * 2 * saturation
    mean = tf.reduce_mean(images, [1, 2, 3], keepdims=True)
    images = mean + (images - mean) * (contrast + 0.5)

    def shift(side: int, noise: tf.Tensor) -> tf.Tensor:
        limit = int(side / 8 + 0.5)
        offsets = tf.cast(noise * (2 * limit + 1), tf.int32) - limit
        return tf.one_hot(tf.range(side) + offsets[:, None], side)

    images = tf.einsum("nyh,nhwc->nywc", shift(images.shape[1], noise[:, 3]), images)
    return tf.einsum("nxw,nywc->nyxc", shift(images.shape[2], noise[:, 4]), images)
