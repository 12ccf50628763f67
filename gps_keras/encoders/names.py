"""What --encoder and --encoder_scaling take. Nothing here imports TensorFlow."""

import contextlib
import json
import zipfile
from pathlib import Path
from typing import Any

from gps_keras.utils.errors import InputError, install_extra
from gps_keras.utils.messages import Message, argument, message
from gps_keras.utils.system import absolute
from gps_keras.utils.text import reason

FROM_SCRATCH, PATCHES = "resnet18", "patches"
REPOSITORIES = {
    "dinov2_small": "facebook/dinov2-small",
    "dinov2_base": "facebook/dinov2-base",
    "resnet18_imagenet": "timm/resnet18.a1_in1k",
}
REVISIONS = {
    "dinov2_small": "ed25f3a31f01632728cabb09d1542f84ab7b0056",
    "dinov2_base": "f9e44c814b77203eaa57a6bdbbd535f21ede1415",
    "resnet18_imagenet": "491b427b45c94c7fb0e78b5474cc919aff584bbf",
}
DEFAULT_FROZEN = "dinov2_small"
EXTRA = install_extra("pretrained")
READING = 2
"""The version of the rules in `depths`, which choose the layers that are read."""
SMALL_NETWORK_BYTES = 800_000  # Every network in keras.applications has more weights.

_MEAN, _DEVIATION = (0.485, 0.456, 0.406), (0.229, 0.224, 0.225)
SCALINGS = {
    "imagenet": (
        [1 / d for d in _DEVIATION],
        [-m / d for m, d in zip(_MEAN, _DEVIATION, strict=True)],
    ),
    "0_1": ([1.0], [0.0]),
    "0_255": ([255.0], [0.0]),
    "-1_1": ([2.0], [-1.0]),
    "caffe": ([255.0], [-103.939, -116.779, -123.68]),
}
"""The scale and the offset from values of 0 to 1. "caffe" also puts blue first."""


def is_pretrained(encoder: str | None) -> bool:
    return encoder not in (None, FROM_SCRATCH, PATCHES)


def located(encoder: str | None) -> str | None:
    """A file by its absolute path, and a name as it is."""
    return str(absolute(encoder)) if encoder and encoder.endswith(".keras") else encoder


def needs_rate(remedy: str) -> Message:
    return message(
        "At its default learning rate, this method would undo what the pretrained encoder has "
        "learnt. Use slda_plus, which keeps the encoder frozen. To train the encoder anyway, "
        "give {remedy}.",
        remedy=remedy,
    )


def default_rate(encoder: str | None, method_rate: float) -> float:
    """For a method that trains its encoder. Of pretrained ones, only a small network has one."""
    if not is_pretrained(encoder):
        return method_rate
    file = Path(str(encoder))
    if not file.is_file() or file.stat().st_size > SMALL_NETWORK_BYTES:
        raise InputError(needs_rate(argument("learning_rate")))
    return float(f"{method_rate / 10:.12g}")


def default_image_size(encoder: str | None) -> int | None:
    """The network's own size if it has one, or else 224. None leaves it to the data."""
    if not encoder or not is_pretrained(encoder):
        return None
    # A missing or damaged network gets its message when it is loaded.
    with contextlib.suppress(Exception):
        if encoder.endswith(".keras"):
            with zipfile.ZipFile(encoder) as archive:
                first = json.loads(archive.read("config.json"))["config"]["layers"][0]
            return int(max(filter(None, first["config"]["batch_shape"][1:3])))
        file = preset_file(encoder, "config.json")
        if file and not is_dinov2(config := json.loads(file.read_bytes())):
            return int(config.get("image_size") or config["config"]["image_shape"][0])
    return 224


def is_dinov2(config: dict[str, Any]) -> bool:
    """DINOv2 is built for any size that is asked for. Other presets take all sizes, or one."""
    return "dinov2" in str(config.get("model_type", config.get("class_name"))).lower()


def preset_file(preset: str, name: str) -> Path | None:
    """A file of a preset that is a folder or on Hugging Face, if it has that file."""
    if not preset.startswith("hf://"):
        return Path(preset, name) if Path(preset, name).is_file() else None
    from huggingface_hub import errors, hf_hub_download

    try:
        return Path(str(hf_hub_download(preset.removeprefix("hf://"), name)))
    except errors.EntryNotFoundError as error:
        # Every preset has a config, so that one was out of reach.
        if isinstance(error, errors.LocalEntryNotFoundError) and name == "config.json":
            raise OSError(f"it cannot be fetched: {reason(error.__cause__ or error)}") from error
        return None
