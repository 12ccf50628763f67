"""The ResNet's training pass for a CPU, with its gradient written out.

It computes what the layers compute, in less time and memory. A CPU waits on every pass over a
large map, so there are few of them. And only each convolution's output is kept for the way back:
the activations are made again from those, just before they are needed.

The maps have the type of the images, float32 or bfloat16. The normalisation's sums are always in
float32, and so is Winograd's convolution, which magnifies rounding errors.
"""

import itertools
from collections.abc import Callable, Sequence

import tensorflow as tf

from gps_keras.encoders.conv_norm import ConvNorm
from gps_keras.encoders.cpu import channels
from gps_keras.encoders.cpu.winograd import winograd_convolution, winograd_pays

_LARGEST_MAP_KEPT = 16 * 16 * 20  # For each image. Making smaller ones again saves little memory.


def train_on_cpu(
    stem: ConvNorm, blocks: Sequence[Sequence[ConvNorm]], images: tf.Tensor, depths: Sequence[int]
) -> list[tf.Tensor]:
    """The maps after `depths` blocks, the last of which is all. Moves the running averages."""
    first = _Unit(stem)
    rest = [[_Unit(layer) for layer in block] for block in blocks]
    units = [first, *itertools.chain(*rest)]

    @tf.custom_gradient
    def run(images: tf.Tensor, *_: tf.Tensor) -> tuple[list[tf.Tensor], Callable]:
        maps = [first.forward(images, relu=True)]
        for entry, exit_, *shortcut in rest:
            branch = exit_.forward(entry.forward(maps[-1], relu=True))
            skip = shortcut[0].forward(maps[-1]) if shortcut else maps[-1]
            maps.append(tf.nn.relu(branch + skip))

        def gradient(*upstreams: tf.Tensor) -> list[tf.Tensor]:
            known = {d: each for d, each in enumerate(maps) if d in depths or _is_small(each)}
            arriving = dict(zip(depths, upstreams, strict=True))
            to_images = _backward(first, rest, images, known, arriving)
            return [to_images, *(value for unit in units for value in unit.gradients)]

        return [maps[depth] for depth in depths], gradient

    outputs = run(images, *(weight for unit in units for weight in unit.weights))
    for unit in units:
        unit.move_averages()
    return list(outputs)


def _backward(
    stem: "_Unit",
    blocks: list[list["_Unit"]],
    images: tf.Tensor,
    maps: dict[int, tf.Tensor],
    arriving: dict[int, tf.Tensor],
) -> tf.Tensor:
    """Returns the gradient for the images. `maps` and `arriving` go by the number of blocks."""

    def activation(depth: int, after: tf.Tensor) -> tf.Tensor:
        if depth not in maps and depth == 0:
            maps[depth] = stem.again(after)
        elif depth not in maps:
            _, exit_, *shortcut = blocks[depth - 1]
            skip = shortcut[0].again(after) if shortcut else activation(depth - 1, after)
            maps[depth] = tf.nn.relu(exit_.again(after) + skip)
        return maps[depth]

    upstream = arriving[len(blocks)]
    for depth in reversed(range(len(blocks))):
        entry, exit_, *shortcut = blocks[depth]
        upstream = _through_relu(upstream, maps[depth + 1])
        hidden = entry.again(upstream)
        to_hidden = _through_relu(exit_.backward(hidden, upstream), hidden)
        inputs = activation(depth, to_hidden)
        to_skip = shortcut[0].backward(inputs, upstream) if shortcut else upstream
        upstream = entry.backward(inputs, to_hidden) + to_skip
        if depth in arriving:
            upstream += arriving[depth]
    return stem.backward(images, _through_relu(upstream, maps[0]))


class _Unit:
    """One batch's way through a `ConvNorm`, there and back."""

    def __init__(self, layer: ConvNorm) -> None:
        self._layer = layer
        variables = layer.kernel, layer.norm.gamma, layer.norm.beta
        self.weights = [tf.convert_to_tensor(variable) for variable in variables]
        self.gradients: list[tf.Tensor] = []

    def forward(self, inputs: tf.Tensor, relu: bool = False) -> tf.Tensor:
        kernel, scale, offset = self.weights
        self._relu, self._to_operands = relu, None
        if self._layer.stride == 1 and winograd_pays(inputs):
            self._raw, self._to_operands = _with_gradient(_winograd, inputs, kernel)
        else:
            self._raw = self._convolve(inputs, kernel)
        self._mean, self._variance = channels.moments(self._raw)
        self._inverse = tf.math.rsqrt(self._variance + self._layer.norm.epsilon)
        self._gain = scale * self._inverse
        self._shift = offset - self._mean * self._gain
        self._result = channels.affine(self._raw, self._gain, self._shift, relu)
        return self._result

    def again(self, after: tf.Tensor) -> tf.Tensor:
        """`forward`'s result, computed no sooner than `after`."""
        if _is_small(self._result):
            return self._result
        with tf.control_dependencies([after]):
            gain = tf.identity(self._gain)
        return channels.affine(self._raw, gain, self._shift, self._relu)

    def backward(self, inputs: tf.Tensor, upstream: tf.Tensor) -> tf.Tensor:
        kernel, scale, _ = self.weights
        raw, gain = self._raw, None
        if channels.fills_vectors(raw):
            to_raw, to_scale, to_offset, *_ = tf.raw_ops.FusedBatchNormGradV3(
                y_backprop=upstream,
                x=raw,
                scale=scale,
                reserve_space_1=self._mean,
                reserve_space_2=self._variance,
                reserve_space_3=self._variance,
                epsilon=self._layer.norm.epsilon,
            )
        else:
            to_offset, dots = channels.gradient_sums(upstream, raw, self._mean)
            to_scale, count = dots * self._inverse, channels.count(raw)
            slope = -to_scale * self._inverse / count
            shift = -slope * self._mean - to_offset / count
            if self._to_operands or raw.dtype == tf.bfloat16:
                # Without the gain, rounding would give `upstream` back and lose the small terms.
                gains = [self._gain, self._gain * slope]
                to_raw = channels.blend([upstream, raw], gains, self._gain * shift)
            else:
                # The gain goes on the kernel, which saves a pass.
                to_raw, gain = upstream + channels.affine(raw, slope, shift), self._gain
        if self._to_operands:
            to_inputs, to_kernel = self._to_operands(to_raw)
        else:
            # Nothing reads this convolution's result, so a graph computes only its gradients.
            scaled = kernel if gain is None else kernel * gain
            _, to_operands = _with_gradient(self._convolve, inputs, scaled)
            to_inputs, to_kernel = to_operands(to_raw)
            to_kernel = to_kernel if gain is None else to_kernel * gain
        self.gradients = [to_kernel, to_scale, to_offset]
        return to_inputs

    def move_averages(self) -> None:
        norm = self._layer.norm
        pairs = (norm.moving_mean, self._mean), (norm.moving_variance, self._variance)
        for average, value in pairs:
            average.assign(average * norm.momentum + value * (1 - norm.momentum))

    def _convolve(self, inputs: tf.Tensor, kernel: tf.Tensor) -> tf.Tensor:
        return channels.in_type_of_maps(self._layer.convolve, inputs, kernel)


def _winograd(maps: tf.Tensor, kernel: tf.Tensor) -> tf.Tensor:
    return tf.cast(winograd_convolution(tf.cast(maps, tf.float32), kernel), maps.dtype)


def _with_gradient(
    convolve: Callable, maps: tf.Tensor, kernel: tf.Tensor
) -> tuple[tf.Tensor, Callable]:
    """The result, and a function from its gradient to those of both operands."""
    with tf.GradientTape(persistent=True, watch_accessed_variables=False) as tape:
        tape.watch([maps, kernel])
        result = convolve(maps, kernel)
    return result, lambda upstream: tape.gradient(result, [maps, kernel], upstream)


def _is_small(maps: tf.Tensor) -> bool:
    return bool(maps.shape[1:].num_elements() <= _LARGEST_MAP_KEPT)


def _through_relu(upstream: tf.Tensor, outputs: tf.Tensor) -> tf.Tensor:
    return tf.raw_ops.ReluGrad(gradients=upstream, features=outputs)
