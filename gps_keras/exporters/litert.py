"""The LiteRT export."""

import contextlib
import io
import json
import tempfile
import zipfile
from collections.abc import Callable, Sequence
from pathlib import Path

import tensorflow as tf

from gps_keras.exporters.exportable import Answer, Exportable
from gps_keras.utils.quiet import warnings_ignored

FORMAT_VERSION = 3

_NAMES = "classes.json"


def convert(
    outputs: Callable[[tf.Tensor], dict[str, tf.Tensor]],
    image_shape: Sequence[int],
    quantize: str | None = None,
) -> bytes:
    """The LiteRT model of a function from uint8 `images`, in batches of any size, to named tensors.

    `quantize` is "float16", "int8" or None.
    """
    spec = tf.TensorSpec([None, *image_shape], tf.uint8, "images")
    function = tf.function(lambda images: outputs(images), input_signature=[spec], autograph=False)
    module = tf.Module()
    module.weights = list(function.get_concrete_function().variables)
    with tempfile.TemporaryDirectory() as folder, contextlib.redirect_stdout(io.StringIO()):
        tf.saved_model.save(module, folder, function)
        converter = tf.lite.TFLiteConverter.from_saved_model(folder)
        converter.target_spec.supported_ops = [tf.lite.OpsSet.TFLITE_BUILTINS]
        if quantize:
            converter.optimizations = [tf.lite.Optimize.DEFAULT]
            converter.target_spec.supported_types = [tf.float16] if quantize == "float16" else []
        return converter.convert()


def write(classifier: Exportable, file: Path, quantize: str | None) -> None:
    """LiteRT has no antialiased resize, so the model takes images of the training size only."""
    model = convert(classifier.outputs, classifier.image_shape, quantize)
    # An entry of this name tells a client how small images were enlarged in training.
    pack(file, model, classifier, {"bicubic": ""} if classifier.bicubic else {})


def pack(file: Path, model: bytes, classifier: Exportable, texts: dict[str, str]) -> None:
    """Writes the model, then the class names and `texts` as a ZIP archive, as LiteRT's tools do."""
    file.write_bytes(model)
    with zipfile.ZipFile(file, "a") as archive:
        for name, text in {_NAMES: names_json(classifier), **texts}.items():
            archive.writestr(zipfile.ZipInfo(name), text)


def names_json(classifier: Exportable) -> str:
    names = {"format_version": FORMAT_VERSION, "class_names": list(classifier.class_names)}
    return json.dumps(names | classifier.tags, indent=2) + "\n"


def load(file: Path) -> tuple[list[str], Answer]:
    with warnings_ignored("tensorflow"):
        run = tf.lite.Interpreter(model_content=file.read_bytes()).get_signature_runner()
    with zipfile.ZipFile(file) as archive:
        return json.loads(archive.read(_NAMES))["class_names"], lambda images: run(images=images)
