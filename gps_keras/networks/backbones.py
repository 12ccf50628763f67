"""Any image network as an encoder: its input scaled as it expects, and read at several depths."""

import math
from collections.abc import Mapping, Sequence
from typing import Any, Self

import keras
import tensorflow as tf

from gps_keras.utils.errors import InputError

_MOST_DEPTHS = 4
# A network that was trained on photos sees little in fewer pixels. At 64, a ResNet also ends on
# 2x2 maps, whose weight gradient takes oneDNN thirty times as long as that of 3x3 ones.
SMALLEST_SIDE = 70


@keras.saving.register_keras_serializable("gps_keras")
class Backbone(keras.layers.Layer):
    """Maps images from 0 to 1 to a list of maps and vectors, which ends on the last features.

    Args:
        network: A functional or sequential model.
        side: Images are resized to this for it.
        scale, offset: For each channel, from values of 0 to 1 to those it was trained on.
        bgr: Whether it takes blue first.
        outputs: How many of the deepest outputs to return. None is all.
        origin: Where the weights came from, for results.json.
    """

    def __init__(
        self,
        network: keras.Model,
        side: int,
        scale: Sequence[float],
        offset: Sequence[float],
        bgr: bool = False,
        outputs: int | None = None,
        origin: Mapping[str, Any] | None = None,
        **kwargs: Any,
    ) -> None:
        super().__init__(autocast=False, **kwargs)
        self.network = network
        self.side, self.bgr, self.outputs = side, bgr, outputs
        self.scale, self.offset = tuple(scale), tuple(offset)
        self.origin = dict(origin or {})
        stages, last = _stages(network), _last_features(network)
        self.is_transformer = any(len(each.shape) == 3 for each in (*stages, last))
        self._ends_on_a_stage = bool(stages) and stages[-1] is last
        wanted = stages if self._ends_on_a_stage else [*stages, last]
        self.tapped = keras.Model(network.inputs[0], wanted)
        self.built = True

    def call(self, images: tf.Tensor, training: bool | None = None) -> list[tf.Tensor]:
        if tuple(images.shape[1:3]) != (self.side, self.side):
            images = tf.image.resize(images, [self.side] * 2)
        if images.shape[-1] == 1:
            images = tf.tile(images, [1, 1, 1, 3])
        images = (images[..., ::-1] if self.bgr else images) * self.scale + self.offset
        taps = [
            tf.cast(x, tf.float32) for x in tf.nest.flatten(self.tapped(images, training=training))
        ]
        outputs: list[tf.Tensor] = []
        for tap in taps if self._ends_on_a_stage else taps[:-1]:
            outputs.append(_from_tokens(_standardised(tap))[0] if tap.shape.rank == 3 else tap)
        if taps[-1].shape.rank == 3:
            outputs.append(_from_tokens(taps[-1])[-1])
        elif not self._ends_on_a_stage:
            outputs.append(taps[-1])
        return outputs[-(self.outputs or 0) :]

    def get_config(self) -> dict[str, Any]:
        names = ("side", "scale", "offset", "bgr", "outputs")
        own = {name: getattr(self, name) for name in names} | {"origin": dict(self.origin)}
        return (
            super().get_config()
            | own
            | {"network": keras.saving.serialize_keras_object(self.network)}
        )

    @classmethod
    def from_config(cls, config: dict[str, Any]) -> Self:
        return cls(
            **{**config, "network": keras.saving.deserialize_keras_object(config["network"])}
        )


def _layer_outputs(network: keras.Model) -> list[Any]:
    """The output of each layer that has one, and lies on the way from the network's input."""
    found: list[Any] = []
    for layer in network.layers:
        # A nested model's `output` belongs to its own graph, and its user's `input` to this one.
        for tensor in tf.nest.flatten([layer.input, layer.output]):
            if not isinstance(layer, keras.Model) and not any(
                tensor is x for x in [*found, *network.inputs]
            ):
                found.append(tensor)
    return found


def _stages(network: keras.Model) -> list[Any]:
    """Up to `_MOST_DEPTHS` maps or rows of tokens, evenly spread, the shallowest first."""
    if pyramid := getattr(network, "pyramid_outputs", None):
        stages = list(pyramid.values())
    elif len(network.outputs) > 1:
        stages = network.outputs
    else:
        tensors = _layer_outputs(network)
        # A convolutional network's stage ends where its resolution does.
        maps = {
            x.shape[1] or x.shape[3]: x
            for x in tensors
            if len(x.shape) == 4 and x.shape[3] > 4 and x.shape[1] != 1
        }
        width = network.outputs[0].shape[-1]
        tokens = [x for x in tensors if len(x.shape) == 3 and x.shape[2] == width]
        stages = tokens or list(maps.values())
    stages = [each for each in stages if len(each.shape) > 2]
    stride = max(1, len(stages) // _MOST_DEPTHS)
    return stages[::-stride][:_MOST_DEPTHS][::-1]


def _last_features(network: keras.Model) -> Any:
    """The last output, or what a classifier's head takes: its own classes are of no use here."""
    if len(network.inputs) != 1 or len(network.inputs[0].shape) != 4:
        raise InputError(f"The network {network.name} does not take one batch of images alone.")
    layers = network.layers
    softmax = getattr(layers[-1], "activation", None) is keras.activations.softmax
    if softmax or isinstance(layers[-1], keras.layers.Softmax):
        head = next((x for x in layers[:-3:-1] if isinstance(x, keras.layers.Dense)), None)
        return head.input if head else network.outputs[-1]
    return network.outputs[-1]


def _standardised(tokens: tf.Tensor) -> tf.Tensor:
    mean, variance = tf.nn.moments(tokens, [2], keepdims=True)
    return (tokens - mean) * tf.math.rsqrt(variance + 1e-6)


def _from_tokens(tokens: tf.Tensor) -> list[tf.Tensor]:
    """The patch tokens as a map, then the class token if there is one."""
    _, count, width = tokens.shape
    side = math.isqrt(count)
    patches = tf.reshape(tokens[:, count - side**2 :], [-1, side, side, width])
    return [patches, tokens[:, 0]] if count > side**2 else [patches]
