"""Finding a pretrained network's weights, and the input scaling that it was trained with."""

import contextlib
import hashlib
import os
import sys
import zipfile
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import keras
import numpy as np

from gps_keras.networks.backbones import SMALLEST_SIDE, Backbone
from gps_keras.networks.encoder_names import EXTRA, REPOSITORIES, SCALINGS
from gps_keras.utils.errors import InputError
from gps_keras.utils.system import expanded
from gps_keras.utils.text import reason

_DINO_PATCH = 14


def load_backbone(
    name: str | os.PathLike[str],
    image_shape: Sequence[int] = (224, 224, 3),
    scaling: str | None = None,
    outputs: int | None = None,
) -> keras.Layer:
    """Loads a pretrained network as an encoder for any learner.

    Args:
        name: "dinov2_small", "resnet18_imagenet", another KerasHub preset, or a `.keras` file.
        image_shape: (H, W, C) of the images that it will get.
        scaling: The values that it was trained on: "imagenet" (standardised), "0_1", "0_255",
            "-1_1" or "caffe". Needed only where neither the preset nor the file says.
        outputs: How many of its deepest outputs to return. None is all.

    Returns:
        A layer from images with values of 0 to 1 to a list of maps and vectors, the deepest last.

    Example:
        >>> learner = SLDAPlus(load_backbone("resnet18_imagenet", (128, 128, 3)), (128, 128, 3))
    """
    name, side = os.fspath(name), max(*image_shape[:2], SMALLEST_SIDE)
    if scaling not in (None, *SCALINGS):
        raise InputError(f"--encoder_scaling is {scaling!r}. Use {', '.join(SCALINGS)}.")
    if name.endswith(".keras"):
        network, known, origin = _from_file(expanded(name))
    else:
        side = round(side / _DINO_PATCH) * _DINO_PATCH if "dinov2" in name.lower() else side
        network, known, origin = _from_preset(name, side)
    if not (values := SCALINGS[scaling] if scaling else known):
        raise InputError(
            f"{name} does not say what pixel values it was trained on, and a wrong guess would "
            f"cost accuracy unseen. Give --encoder_scaling: {', '.join(SCALINGS)}."
        )
    _, own_side, _, channels = network.inputs[0].shape
    if channels != 3:
        raise InputError(f"{name} takes {network.inputs[0].shape}. An encoder must take RGB, last.")
    digest = hashlib.sha256()
    for weight in network.get_weights():
        digest.update(weight.tobytes())
    scale, offset = (np.broadcast_to(np.asarray(each, float), 3).tolist() for each in values)
    origin |= {"weights_sha256": digest.hexdigest(), "scale": scale, "offset": offset}
    return Backbone(network, own_side or side, scale, offset, scaling == "caffe", outputs, origin)


def _from_file(file: Path) -> tuple[keras.Model, Any, dict[str, Any]]:
    if not zipfile.is_zipfile(file):
        raise InputError(f"--encoder={file} is missing, or is not a Keras model. Check the path.")
    with _explained(f"Cannot load --encoder={file}", "Save it with standard layers only."):
        network = keras.saving.load_model(file, compile=False, safe_mode=True)
    if not getattr(network, "inputs", None):
        raise InputError(f"{file} has no keras.Input. Save a functional or sequential model.")
    first = next(x for x in network.layers if not isinstance(x, keras.layers.InputLayer))
    scales_itself = isinstance(first, keras.layers.Rescaling) and np.max(first.scale) < 0.02
    return network, SCALINGS["0_255"] if scales_itself else None, {"source": file.name}


def _from_preset(name: str, side: int) -> tuple[keras.Model, Any, dict[str, Any]]:
    try:
        import keras_hub
    except ImportError as error:
        raise InputError(f"--encoder={name} needs KerasHub ({reason(error)}). {EXTRA}") from error
    known: Any = None
    preset, origin = name, {"source": name}
    if name in REPOSITORIES:
        folder = _downloaded(REPOSITORIES[name])
        preset, known = str(folder), SCALINGS["imagenet"]
        origin = {"source": f"huggingface.co/{REPOSITORIES[name]}", "revision": folder.name}
    # DINOv2 is built for one size. Other presets take any, or only their own.
    size = {"image_shape": (side, side, 3)} if "dinov2" in name.lower() else {}
    remedy = f"Check the name and the network, or use {', '.join(REPOSITORIES)} or a .keras file."
    with (
        _explained(f"Cannot load --encoder={name}", remedy),
        contextlib.redirect_stdout(sys.stderr),
    ):
        network = keras_hub.models.Backbone.from_preset(preset, **size)
        with contextlib.suppress(FileNotFoundError):
            converter = None if known else keras_hub.layers.ImageConverter.from_preset(preset)
            if converter and converter.scale is not None:
                known = 255 * np.array(converter.scale), converter.offset or 0
    return network, known, origin


def _downloaded(repository: str) -> Path:
    """A model's folder in Hugging Face's cache. Only the first call needs a network."""
    import huggingface_hub

    for name in ("model.safetensors", "config.json"):
        file = huggingface_hub.try_to_load_from_cache(repository, name)
        if not isinstance(file, str):
            print(f"Downloading {name} from huggingface.co/{repository}...", file=sys.stderr)
            remedy = (
                f"Check the network and the disk, and try again. Offline, run `hf download "
                f"{repository}` elsewhere and copy its cache to ~/.cache/huggingface or $HF_HOME."
            )
            with _explained(f"Cannot download {repository}", remedy):
                file = huggingface_hub.hf_hub_download(repository, name)
    return Path(str(file)).parent


@contextlib.contextmanager
def _explained(what: str, remedy: str) -> Iterator[None]:
    try:
        yield
    except Exception as error:
        # Each hub and format raises its own kinds.
        raise InputError(f"{what}: {reason(error)}.\n{remedy}") from error
