"""Any image network as an encoder: its input scaled as it expects, and read at several depths."""

import functools
import math
from collections.abc import Mapping, Sequence
from typing import Any, Self

import keras
import tensorflow as tf

from gps_keras.encoders.depths import evenly_spread, read_depths
from gps_keras.encoders.names import READING
from gps_keras.encoders.normalization import all_layers
from gps_keras.migrations.depths import read_first_depths
from gps_keras.migrations.learners import FIRST_READING, with_reading
from gps_keras.utils.errors import InputError
from gps_keras.utils.stored_state import built_layer

# A network that was trained on photos sees little in fewer pixels. At 64, a ResNet also ends on
# 2x2 maps, whose weight gradient takes oneDNN thirty times as long as that of 3x3 ones.
SMALLEST_SIDE = 70


@keras.saving.register_keras_serializable("gps_keras")
class Backbone(keras.layers.Layer):
    """Maps images from 0 to 1 to a list of maps and vectors, which ends on the last features.

    Args:
        network: A functional or sequential model.
        side: Images are resized to this for it, unless its input has a size of its own.
        scale, offset: For each channel, from values of 0 to 1 to those it was trained on.
        bgr: Whether it takes blue first.
        outputs: How many of the deepest outputs to return. None is all.
        origin: Where the weights came from, for results.json.
        logits: Whether its output is known to score classes.
        reading: The version of the rules that choose its layers.

    Attributes:
        layers_read: The name and the shape of each layer that is read, the deepest last.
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
        logits: bool = False,
        reading: int = READING,
        **kwargs: Any,
    ) -> None:
        super().__init__(autocast=False, **kwargs)
        self.network = network
        self.side, self.bgr, self.outputs = side, bgr, outputs
        self.scale, self.offset = tuple(scale), tuple(offset)
        self.logits, self.reading = logits, reading
        self._size = tuple(own or side for own in network.inputs[0].shape[1:3])
        names: dict[int, str] = {}
        if reading == FIRST_READING:
            images = network.inputs[0]
            stages, last = read_first_depths(network)
            stages = evenly_spread(stages)
        elif reading == READING:
            images = keras.Input((*self._size, 3), name="backbone_images")
            stages, last, names = read_depths(network, images, logits)
            _keep_position_embeddings(network)
        else:
            raise InputError("This encoder was stored by a later gps_keras. Upgrade gps_keras.")
        self.is_transformer = any(len(each.shape) == 3 for each in (*stages, last))
        if self.is_transformer and len(set(self._size)) > 1:
            raise InputError("The tokens of an oblong image cannot be laid out as a map")
        self._ends_on_a_stage = bool(stages) and stages[-1] is last
        wanted = stages if self._ends_on_a_stage else [*stages, last]
        self.tapped = keras.Model(images, wanted, name="tapped")
        self.layers_read = [
            f"{names.get(id(x), name)} ({'x'.join(str(n or '?') for n in x.shape[1:])})"
            for x, name in zip(wanted, self.tapped.output_names, strict=True)
        ][-(outputs or 0) :]
        self.origin = {**(origin or {}), "layers_read": list(self.layers_read)}
        self.built = True

    def call(self, images: tf.Tensor, training: bool | None = None) -> list[tf.Tensor]:
        if tuple(images.shape[1:3]) != self._size:
            images = tf.image.resize(images, self._size)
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
        names = ("side", "scale", "offset", "bgr", "outputs", "logits", "reading")
        own = {name: getattr(self, name) for name in names} | {"origin": dict(self.origin)}
        network = keras.saving.serialize_keras_object(self.network)
        return super().get_config() | own | {"network": network}

    @classmethod
    def from_config(cls, config: dict[str, Any]) -> Self:
        network = built_layer(config["network"])
        return cls(**with_reading(config) | {"network": network})


def _keep_position_embeddings(network: keras.Model) -> None:
    """KerasHub's DINOv2 would compute them anew on loading, and lose what they have learnt."""
    for layer in all_layers(network):
        if hasattr(layer, "interpolated_position_embeddings"):
            layer.save_own_variables = functools.partial(keras.Layer.save_own_variables, layer)
            layer.load_own_variables = functools.partial(keras.Layer.load_own_variables, layer)


def _standardised(tokens: tf.Tensor) -> tf.Tensor:
    mean, variance = tf.nn.moments(tokens, [2], keepdims=True)
    return (tokens - mean) * tf.math.rsqrt(variance + 1e-6)


def _from_tokens(tokens: tf.Tensor) -> list[tf.Tensor]:
    """The patch tokens as a map, then the class token if there is one."""
    _, count, width = tokens.shape
    side = math.isqrt(count)
    patches = tf.reshape(tokens[:, count - side**2 :], [-1, side, side, width])
    return [patches, tokens[:, 0]] if count > side**2 else [patches]
