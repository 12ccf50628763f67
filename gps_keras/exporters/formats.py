"""The table of export formats, and writing any of them. Importing it loads no TensorFlow."""

import importlib
import importlib.util
import os
import re
from pathlib import Path
from types import ModuleType
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from gps_keras.utils.atomic import replacing, write_text
from gps_keras.utils.errors import InputError, install_extra
from gps_keras.utils.text import reason

if TYPE_CHECKING:
    from gps_keras.exporters.exportable import Answer, Exportable


class Format(NamedTuple):
    """The module of the same name has the functions `write` and `load`.

    Attributes:
        suffix: The file's usual suffix. A SavedModel is a folder, and has none.
        needs: The modules that the extra of the same name installs.
        bad_name: Matches a class name that the format cannot hold.
    """

    suffix: str
    quantizes: bool = False
    needs: tuple[str, ...] = ()
    bad_name: str | None = None


class Written(NamedTuple):
    """An export as loaded again, and the height of the images that it takes."""

    answer: "Answer"
    side: int

    def labels(self, images: np.ndarray) -> np.ndarray:
        # MediaPipe's export has probabilities alone, which rank the classes as scores do.
        found = self.answer(images)
        return found.get("scores", found["probabilities"]).argmax(1)


FORMATS = {
    "saved_model": Format("", bad_name="[\ud800-\udfff]"),
    "litert": Format(".tflite", quantizes=True),
    "mediapipe": Format(".tflite", quantizes=True, bad_name="^$|[\n\r\0\ud800-\udfff]"),
    "onnx": Format(".onnx", needs=("tf2onnx", "onnxruntime")),
}
MOST_COMPARED = 1000
"""The images on which an export's labels are compared with the model's."""
# How far an export may be off the model, by `quantize`. A faulty conversion is off by about 1.
_TOLERANCES = {None: 0.05, "float16": 0.1, "int8": 0.3}


def require_exportable(path: Path, format: str, quantize: str | None = None) -> str:
    """Refuses what can be refused without the model. Returns the format's name in `FORMATS`."""
    format = "saved_model" if format == "tf_saved_model" else format
    if format not in FORMATS:
        raise InputError(f"format must be one of {', '.join(FORMATS)}, but is {format!r}.")
    suffix, quantizes, needs, _ = FORMATS[format]
    if quantize not in _TOLERANCES:
        raise InputError(f"quantize must be float16 or int8, but is {quantize!r}.")
    if quantize and not quantizes:
        raise InputError(f"quantize is for litert and mediapipe. Leave it out for {format}.")
    if not all(map(importlib.util.find_spec, needs)):
        raise InputError(f"{format} needs {' and '.join(needs)}. {install_extra(format)}")
    if path.exists() and not _is_replaceable(path, suffix):
        kind = f"{suffix} file" if suffix else "SavedModel"
        raise InputError(f"{path} exists and is not a {kind}. Export to a new path.")
    folder = next(each for each in path.resolve().parents if each.exists())
    if not (folder.is_dir() and os.access(folder, os.W_OK)):
        raise InputError(f"{folder} is not a folder that can be written to. Export elsewhere.")
    return format


def module_of(format: str) -> ModuleType:
    return importlib.import_module(f"gps_keras.exporters.{format}")


def export(
    classifier: "Exportable", path: Path, format: str, quantize: str | None = None
) -> Written:
    """Writes an export, which replaces `path` only once it has run and matched the model."""
    format = require_exportable(path, format, quantize)
    for name in classifier.class_names:
        if (bad_name := FORMATS[format].bad_name) and re.search(bad_name, name):
            raise InputError(f"{format} cannot hold the class name {name!r}. Rename the class.")
    module = module_of(format)
    if format == "mediapipe":
        classifier = module.adapted(classifier)
    path.resolve().parent.mkdir(parents=True, exist_ok=True)
    with replacing(path.resolve()) as scratch:
        try:
            module.write(classifier, scratch, quantize)
            names, answer = module.load(scratch)
            if names != list(classifier.class_names):
                raise ValueError("it has other class names than the model")
            if not (off := classifier.error_of(answer)) <= _TOLERANCES[quantize]:
                raise ValueError(f"its outputs are {off:.0%} off the model's")
        except OSError:
            raise
        except Exception as error:
            # Each converter and runtime raises its own kinds.
            remedy = (
                classifier.remedy() or f"Try {'it unquantized' if quantize else 'another format'}."
            )
            raise InputError(
                f"The {format} export failed, so nothing was written: {reason(error)}. {remedy}"
            ) from error
        if format == "litert":
            write_text(path.with_suffix(".classes.json"), module.names_json(classifier))
    return Written(answer, classifier.image_shape[0])


def _is_replaceable(path: Path, suffix: str) -> bool:
    """Whether `path` is empty or an earlier export, so that a slip costs no other file."""
    if path.is_dir():
        return not suffix and ((path / "saved_model.pb").exists() or not any(path.iterdir()))
    if not (suffix and path.is_file()):
        return False
    with path.open("rb") as file:
        return path.suffix == suffix or not (start := file.read(8)) or start[4:] == b"TFL3"
