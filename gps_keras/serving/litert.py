"""The LiteRT export."""

import contextlib
import io
import json
import tempfile
from pathlib import Path

import tensorflow as tf

from gps_keras.serving.classifier import Classifier
from gps_keras.utils.atomic import replacing, write_text

FORMAT_VERSION = 1


def export_litert(classifier: Classifier, file: Path) -> None:
    """Writes a model of built-in operations, and the class names beside it.

    LiteRT has no antialiased resize, so the model takes images of the training size only.
    """
    spec = tf.TensorSpec([None, *classifier.image_shape], tf.uint8, "images")
    module = tf.Module()
    module.weights = list(classifier.variables)
    scores = tf.function(
        lambda images: {"scores": classifier.scores(images)},
        input_signature=[spec],
        autograph=False,
    )
    with tempfile.TemporaryDirectory() as folder, contextlib.redirect_stdout(io.StringIO()):
        tf.saved_model.save(module, folder, scores)
        converter = tf.lite.TFLiteConverter.from_saved_model(folder)
        converter.target_spec.supported_ops = [tf.lite.OpsSet.TFLITE_BUILTINS]
        model = converter.convert()
    file.parent.mkdir(parents=True, exist_ok=True)
    names = {"format_version": FORMAT_VERSION, "class_names": list(classifier.class_names)}
    write_text(file.with_suffix(".classes.json"), json.dumps(names, indent=2) + "\n")
    with replacing(file) as scratch:
        scratch.write_bytes(model)
