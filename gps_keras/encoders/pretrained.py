"""Finding a pretrained network's weights, and the input scaling that it was trained with."""

import contextlib
import functools
import hashlib
import json
import os
import re
import sys
import zipfile
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import keras
import numpy as np

from gps_keras.encoders.backbones import SMALLEST_SIDE, Backbone
from gps_keras.encoders.names import (
    EXTRA,
    READING,
    REPOSITORIES,
    REVISIONS,
    SCALINGS,
    is_dinov2,
    preset_file,
)
from gps_keras.encoders.normalization import all_layers
from gps_keras.migrations.learners import FIRST_READING
from gps_keras.utils.errors import InputError
from gps_keras.utils.messages import argument, joined, message
from gps_keras.utils.notes import note
from gps_keras.utils.system import expanded
from gps_keras.utils.text import reason

_KEEPS_RANGE = re.compile("InputLayer|Resizing|CenterCrop|Random")
# The names of the networks in keras.applications that do not scale their inputs.
_STOCK = re.compile(
    r"(?i)(densenet|resnet|vgg)\d+(v2)?|(inception|mobilenet(v2)?|nasnet)_[\w.]+|xception"
)


def load_backbone(
    name: str | os.PathLike[str],
    image_shape: Sequence[int] = (224, 224, 3),
    scaling: str | None = None,
    outputs: int | None = None,
    reading: int = READING,
) -> keras.Layer:
    """Loads a pretrained network as an encoder for any learner.

    Args:
        name: "dinov2_small", "dinov2_base", "resnet18_imagenet", another KerasHub preset, or a
            `.keras` file.
        image_shape: The height, width and channels of the images that the encoder will get.
        scaling: The pixel values that the network was trained on: "imagenet" (standardised),
            "0_1", "0_255", "-1_1" or "caffe". Give it if the preset or the file does not say.
        outputs: How many of the deepest outputs to return. None returns all.
        reading: 1 reads the layers that version 0.1 read, to load weights that it saved.

    Returns:
        A layer from images with values of 0 to 1 to a list of maps and vectors, the deepest last.
        Its `layers_read` names the network's layers that these come from.

    Example:
        >>> learner = SLDAPlus(load_backbone("resnet18_imagenet", (128, 128, 3)), (128, 128, 3))
    """
    name, side, logits = os.fspath(name), max(*image_shape[:2], SMALLEST_SIDE), False
    scalings = ", ".join(SCALINGS)
    if scaling not in (None, *SCALINGS):
        raise InputError.of(
            "{--encoder_scaling} is {given!r}. Use {all}.", given=scaling, all=scalings
        )
    if name.endswith(".keras"):
        network, logits = _from_file(expanded(name))
        known = SCALINGS["0_255"] if _takes_bytes(network) else None
        origin = {"source": Path(name).name}
    else:
        network, known, origin = _from_preset(name, max(image_shape[:2]), reading)
    shapes = [x.shape for x in network.inputs]
    if len(shapes) != 1 or shapes[0][3:] != (3,):
        raise InputError(f"{name} takes {shapes}. An encoder must take RGB images alone, last.")
    if not (values := SCALINGS[scaling] if scaling else known):
        raise InputError.of(
            "{name} does not say what pixel values it was trained on, and a wrong guess "
            "would cost accuracy unseen. Give {--encoder_scaling}: {all}.",
            name=name,
            all=scalings,
        )
    if scaling and known and not np.isclose(np.mean(values[0]), np.mean(known[0]), rtol=0.1):
        words = "{--encoder_scaling}={given} is used, though {name} was made for other values."
        note(message(words, given=scaling, name=name))
    digest = hashlib.sha256()
    for weight in network.get_weights():
        digest.update(weight.tobytes())
    scale, offset = (np.broadcast_to(np.asarray(each, float), 3).tolist() for each in values)
    origin |= {"weights_sha256": digest.hexdigest(), "scale": scale, "offset": offset}
    side = max(filter(None, shapes[0][1:3]), default=side)
    remedy = message(
        "Try a larger {--image_size}, or build the network with a fixed, square input size."
    )
    with _explained(
        message("Cannot read {--encoder}={name} at {side} px", name=name, side=side), remedy
    ):
        bgr = scaling == "caffe"
        return Backbone(network, side, scale, offset, bgr, outputs, origin, logits, reading)


def _from_file(file: Path) -> tuple[keras.Model, bool]:
    """Also returns whether the network was compiled as a classifier."""
    given = argument("encoder", file)
    if not zipfile.is_zipfile(file):
        raise InputError(joined([given, "is missing, or is not a Keras model. Check the path."]))
    with _explained(joined(["Cannot load", given]), "Save it with standard layers only."):
        network = keras.saving.load_model(file, compile=False, safe_mode=True)
    if not getattr(network, "inputs", None):
        raise InputError(f"{file} has no keras.Input. Save a functional or sequential model.")
    with zipfile.ZipFile(file) as archive:
        compiled = json.loads(archive.read("config.json")).get("compile_config") or {}
    return network, "crossentropy" in str(compiled.get("loss")).lower()


def require_unit_range(encoder: keras.Layer, is_frozen: bool) -> None:
    """Refuses an encoder that is known to need other values than those from 0 to 1."""
    if _takes_bytes(encoder):
        raise InputError(
            "The encoder is made for values from 0 to 255, and would get them from 0 to 1. "
            "Put keras.layers.Rescaling(255) before it, or save it and give the file's path."
        )
    # One that is trained may have random weights, which suit any range.
    first = encoder.layers[0] if isinstance(encoder, keras.Sequential) else encoder
    is_stock = _STOCK.fullmatch(first.name) or type(first).__module__.startswith("keras_hub.")
    if is_frozen and is_stock and isinstance(first, keras.Model):
        raise InputError(
            f"{first.name} was not trained on values from 0 to 1. Put its preprocessing before it, "
            "or give its preset or its file to load_backbone, with the scaling that it needs."
        )


def _takes_bytes(network: keras.Layer) -> bool:
    """Whether the first layer that changes the range of the pixels is made for 0 to 255."""
    first = next((x for x in _in_order(network) if not _KEEPS_RANGE.match(type(x).__name__)), None)
    if isinstance(first, keras.layers.Rescaling):
        return bool(0.003 < np.max(first.scale) < 0.02)
    return isinstance(first, keras.layers.Normalization) and bool(np.min(first.variance) > 100)


def _in_order(layer: keras.Layer) -> list[keras.Layer]:
    nested = isinstance(layer, keras.Model | keras.layers.Pipeline)
    return [each for inner in layer.layers for each in _in_order(inner)] if nested else [layer]


def _from_preset(name: str, asked: int, reading: int) -> tuple[keras.Model, Any, dict[str, Any]]:
    given = argument("encoder", name)
    try:
        import keras_hub
    except ImportError as error:
        raise InputError(joined([given, f"needs KerasHub ({reason(error)}). {EXTRA}"])) from error
    remedy = f"Check the name and the network, or use {', '.join(REPOSITORIES)} or a .keras file."
    known: Any = None
    preset, origin = name, {"source": name}
    if name in REPOSITORIES:
        preset, known = _downloaded(REPOSITORIES[name], REVISIONS[name]), SCALINGS["imagenet"]
        origin = {"source": f"huggingface.co/{REPOSITORIES[name]}", "revision": REVISIONS[name]}
    with (
        _explained(joined(["Cannot load", given]), remedy),
        contextlib.redirect_stdout(sys.stderr),
    ):
        load = functools.partial(keras_hub.models.Backbone.from_preset, preset)
        if file := preset_file(preset, "config.json"):
            config = json.loads(file.read_bytes())
            origin |= {"revision": file.parent.name} if name.startswith("hf://") else {}
        else:  # Only KerasHub can reach Kaggle's files.
            config = keras.saving.serialize_keras_object(load(load_weights=False))
        if "dinov2" in name.lower() if reading == FIRST_READING else is_dinov2(config):
            patch = config.get("config", config)["patch_size"]
            network = load(image_shape=(*[round(max(asked, SMALLEST_SIDE) / patch) * patch] * 2, 3))
        else:
            network = load()
            if (own := network.inputs[0].shape[1]) not in (None, asked):
                note(f"{name} takes {own} px only, so images of {asked} px are resized to that.")
        with contextlib.suppress(FileNotFoundError):
            converter = None if known else keras_hub.layers.ImageConverter.from_preset(preset)
            if converter and converter.scale is not None:
                known = 255 * np.array(converter.scale), converter.offset or 0
        if not known and (file := preset_file(preset, "preprocessor_config.json")):
            known = _processors_scaling(json.loads(file.read_bytes()))
    _renumber(network)
    return network, known, origin


def _renumber(network: keras.Model) -> None:
    """Keras numbers unnamed layers by what was built before, which would show in stored files."""
    for place, layer in enumerate(all_layers(network)):
        kind = re.sub(r"_\d+$", "", layer.name)
        if kind.replace("_", "") == type(layer).__name__.lower():
            layer.name = f"{kind}_{place}" if place else kind


def _processors_scaling(config: dict[str, Any]) -> Any:
    """From the settings of an image processor in Hugging Face's transformers."""
    scale = 255 * config.get("rescale_factor", 1 / 255) if config.get("do_rescale", True) else 255
    if not config.get("do_normalize", True):
        return scale, 0
    mean, deviation = config.get("image_mean"), config.get("image_std")
    return deviation and mean and (scale / np.array(deviation), -np.divide(mean, deviation))


def _downloaded(repository: str, revision: str) -> str:
    """A model's folder in Hugging Face's cache. Only the first call needs a network."""
    import huggingface_hub

    for name in ("model.safetensors", "config.json"):
        file = huggingface_hub.try_to_load_from_cache(repository, name, revision=revision)
        if not isinstance(file, str):
            print(f"Downloading {name} from huggingface.co/{repository}...", file=sys.stderr)
            remedy = (
                f"Check the network and the disk, and try again. Offline, run `hf download "
                f"{repository} --revision {revision}` elsewhere and copy its cache to "
                "~/.cache/huggingface or $HF_HOME."
            )
            with _explained(f"Cannot download {repository}", remedy):
                file = huggingface_hub.hf_hub_download(repository, name, revision=revision)
    return str(Path(str(file)).parent)


@contextlib.contextmanager
def _explained(what: str, remedy: str) -> Iterator[None]:
    try:
        yield
    except Exception as error:
        # Each hub and format raises its own kinds.
        words = message("{what}: {why}.\n{remedy}", what=what, why=reason(error), remedy=remedy)
        raise InputError(words) from error
