"""The LiteRT export."""

import contextlib
import io
import json
import tempfile
import warnings
from collections.abc import Iterable
from pathlib import Path

import numpy as np
import tensorflow as tf

from gps_keras.serving.classifier import Classifier
from gps_keras.utils.atomic import replacing, write_text
from gps_keras.utils.errors import InputError

FORMAT_VERSION = 2


def export_litert(classifier: Classifier, file: Path, quantize: str | None = None) -> None:
    """Writes a model of built-in operations, and the class names beside it.

    LiteRT has no antialiased resize, so the model takes images of the training size only.
    `quantize` stores the weights in fewer bits.
    """
    if quantize not in (None, "float16", "int8"):
        raise InputError(f"quantize must be float16 or int8, but is {quantize!r}.")
    spec = tf.TensorSpec([None, *classifier.image_shape], tf.uint8, "images")
    module = tf.Module()
    module.weights = list(classifier.variables)
    outputs = tf.function(
        lambda images: classifier.outputs(images), input_signature=[spec], autograph=False
    )
    with tempfile.TemporaryDirectory() as folder, contextlib.redirect_stdout(io.StringIO()):
        tf.saved_model.save(module, folder, outputs)
        converter = tf.lite.TFLiteConverter.from_saved_model(folder)
        converter.target_spec.supported_ops = [tf.lite.OpsSet.TFLITE_BUILTINS]
        if quantize:
            converter.optimizations = [tf.lite.Optimize.DEFAULT]
            converter.target_spec.supported_types = [tf.float16] if quantize == "float16" else []
        model = converter.convert()
    file.parent.mkdir(parents=True, exist_ok=True)
    names = {"format_version": FORMAT_VERSION, "class_names": list(classifier.class_names)}
    write_text(file.with_suffix(".classes.json"), json.dumps(names, indent=2) + "\n")
    with replacing(file) as scratch:
        scratch.write_bytes(model)


def litert_guesses(file: Path, batches: Iterable[np.ndarray]) -> np.ndarray:
    """The label that an exported model gives each image."""
    with warnings.catch_warnings(action="ignore", category=UserWarning):
        run = tf.lite.Interpreter(str(file)).get_signature_runner()
    return np.concatenate([run(images=images)["scores"].argmax(1) for images in batches])
