"""A learner as a classifier: the features that it scores, fitting it and exporting it."""

import zlib
from pathlib import Path

import keras
import numpy as np
import tensorflow as tf

from gps_keras.networks.classifiers import MemoryReadout
from gps_keras.serving.classifier import Classifier, resize
from gps_keras.serving.litert import export_litert
from gps_keras.serving.saved_model import export_saved_model
from gps_keras.utils.errors import InputError
from gps_keras.utils.hyperparameters import hyperparameters_of
from gps_keras.utils.tensors import checksum


def encoder_outputs(encoder: keras.Layer, inputs: tf.Tensor, training: bool) -> list[tf.Tensor]:
    outputs = tf.nest.flatten(encoder(inputs, training=training))
    return [tf.cast(output, tf.float32) for output in outputs]


def image_features(learner: keras.Model, images: tf.Tensor, portable: bool = False) -> tf.Tensor:
    """The features that full-size images are scored by. An export needs them `portable`."""
    codec = learner.memory.codec
    images = resize(images, codec.image_shape, learner.enlarges_bicubically)
    views = learner._view_features(codec.view(images), portable)
    return sum(views[1:], views[0]) / len(views)


def stored_features(learner: keras.Model, slots: np.ndarray) -> np.ndarray:
    """(views, slots, d), for the exemplars in `slots`."""
    size, slots = learner.inference_batch_size, np.asarray(slots, np.int32)
    # The classifier, its calibration and the report all ask, with nothing changed in between.
    sources, kept = checksum(learner.weights, learner.flip), learner._exemplar_cache
    if kept.sources == sources and slots.max(initial=0) < kept.views.shape[1]:
        return kept.views[:, slots]
    starts = range(0, len(slots), size)
    views = np.concatenate([learner._read_features(slots[i : i + size]) for i in starts], 1)
    if np.array_equal(slots, np.arange(len(slots))):
        kept.sources, kept.views = sources, views
    return views


def refresh(learner: keras.Model) -> None:
    """Fits the classifier again if anything that it was made from has changed, however it did."""
    if not learner.memory.seen.numpy():
        raise InputError("This learner has seen no images yet. Call fit first.")
    classes, readout = len(learner.class_names), learner.readout
    settings = classes, hyperparameters_of(learner, readout), learner.flip
    sources = checksum(learner.weights, zlib.crc32(repr(settings).encode()))
    if readout.fitted_to != sources:
        learner._fit_readout(classes)
        if not np.isfinite(readout.kernel.numpy()).all():
            raise InputError("The learner's weights are NaN or infinite. Restore earlier ones.")
        readout.fitted_to = sources


def fit_on_memory(learner: keras.Model, classes: int) -> None:
    """Fits the classifier to the features of every exemplar."""
    readout, memory = learner.readout, learner.memory
    if not isinstance(readout, MemoryReadout) or not memory.exemplars:
        raise InputError(f"{type(readout).__name__} does not suit this learner or memory.")
    slots = np.arange(memory.exemplars)
    views = stored_features(learner, slots)
    labels = np.tile(memory.labels.numpy()[slots], len(views))
    readout.fit(views.reshape(len(labels), -1), labels, classes)


def export_learner(learner: keras.Model, path: Path, format: str, quantize: str | None) -> None:
    """Writes the encoder and the classifier as they are now."""
    if format not in ("tf_saved_model", "litert"):
        raise InputError(f"format must be tf_saved_model or litert, but is {format!r}.")
    if quantize and format != "litert":
        raise InputError("quantize is for format='litert'.")
    calibration = learner._calibration()
    kernel, bias = learner.readout.kernel.numpy(), learner.readout.bias.numpy()

    def outputs(images: tf.Tensor) -> dict[str, tf.Tensor]:
        features = image_features(learner, images, portable=True)
        scores = features @ kernel + bias
        return {"scores": scores, **calibration.apply(scores, features)}

    variables = [variable.value for variable in learner._feature_variables()]
    classifier = Classifier(
        outputs,
        variables,
        learner.class_names,
        learner.memory.codec.image_shape,
        learner.enlarges_bicubically,
    )
    if format == "litert":
        export_litert(classifier, path, quantize)
    else:
        export_saved_model(classifier, path)
