"""A learner with the codec that its settings ask for, whichever builder made it."""

from typing import Any

import keras

from gps_keras.baselines.codecs import MeanCodec, MiddleCodec
from gps_keras.core.buffer import ReplayBuffer
from gps_keras.core.codec import Codec
from gps_keras.core.stream_model import StreamModel
from gps_keras.encoders.resnet import NAME, reduced_resnet18
from gps_keras.gps.buffer import GPSCodec
from gps_keras.gps_plus.dct import DCTCodec
from gps_keras.methods.settings import Settings
from gps_keras.utils.errors import InputError

_CODECS: dict[str | None, type[Codec]] = {
    "gps": GPSCodec,
    "mean": MeanCodec,
    "middle": MiddleCodec,
    "dct": DCTCodec,
}


def with_codec(learner: StreamModel, config: Settings) -> StreamModel:
    """An untrained learner, built again if --codec, --replay or --enlarge differ from its own."""
    if not (buffer := learner.replay_buffer()):
        return learner
    own = buffer.codec
    kind = _CODECS.get(config.codec, type(own))
    given = {name: x for name in ("replay", "enlarge") if (x := getattr(config, name))}
    if given and not issubclass(kind, GPSCodec):
        template = "{--replay} and {--enlarge} do not apply to a {codec}. Leave them out."
        raise InputError.of(template, codec=kind.__name__)
    arguments: dict[str, Any] = {"image_shape": own.image_shape, "factor": config.factor}
    codec = kind.from_config((own.get_config() if kind is type(own) else arguments) | given)
    if kind is type(own) and codec.get_config() == own.get_config():
        return learner
    parts = learner.get_config() | {"encoder": learner.encoder}
    parts["memory"]["config"]["codec"] = keras.saving.serialize_keras_object(codec)
    if codec.input_shape != own.input_shape:
        if learner.encoder.name != NAME:
            template = (
                "{--codec}={name} makes inputs of {new}, but the method's own network takes {old}."
            )
            raise InputError.of(
                template, name=config.codec, new=codec.input_shape, old=own.input_shape
            )
        stages = len(learner.output_shapes) > 1
        parts["encoder"] = reduced_resnet18(codec.input_shape, learner.seed, stages)
    return learner.from_config(parts)


def storage_of(buffer: ReplayBuffer) -> dict[str, str | None]:
    """The values of the three settings that describe it, where there are any."""
    codec = buffer.codec
    name = next((name for name, kind in _CODECS.items() if kind is type(codec)), None)
    if not isinstance(codec, GPSCodec):
        return {"codec": name, "replay": None, "enlarge": None}
    replay = "enlarged" if buffer.fields else codec.replay
    return {"codec": name, "replay": replay, "enlarge": codec.enlarge}
