"""What --encoder and --encoder_scaling take. Nothing here imports TensorFlow."""

import contextlib
import json
import zipfile

FROM_SCRATCH, PATCHES = "resnet18", "patches"
REPOSITORIES = {
    "dinov2_small": "facebook/dinov2-small",
    "resnet18_imagenet": "timm/resnet18.a1_in1k",
}
DEFAULT_FROZEN = "dinov2_small"
EXTRA = 'Install the extra that has it: pip install ".[pretrained]" in a clone of gps_keras.'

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


def default_image_size(encoder: str | None) -> int | None:
    """None leaves it to the data."""
    if encoder == PATCHES:
        return None
    if encoder and encoder.endswith(".keras"):
        # A damaged file gets its message when it is loaded.
        with (
            contextlib.suppress(OSError, LookupError, TypeError, ValueError, zipfile.BadZipFile),
            zipfile.ZipFile(encoder) as file,
        ):
            first = json.loads(file.read("config.json"))["config"]["layers"][0]
            return int(first["config"]["batch_shape"][1])
    return 224 if is_pretrained(encoder) else None
