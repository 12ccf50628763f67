"""A learner as a classifier: the features that it scores, fitting it and exporting it."""

from collections.abc import Sequence
from pathlib import Path

import keras
import numpy as np
import tensorflow as tf

from gps_keras.networks.classifiers import MemoryReadout
from gps_keras.serving.classifier import Classifier, resize
from gps_keras.serving.litert import export_litert
from gps_keras.serving.saved_model import export_saved_model
from gps_keras.utils.errors import InputError
from gps_keras.utils.tensors import checksum


def encoder_outputs(encoder: keras.Layer, inputs: tf.Tensor, training: bool) -> list[tf.Tensor]:
    outputs = tf.nest.flatten(encoder(inputs, training=training))
    return [tf.cast(output, tf.float32) for output in outputs]


def view_features(learner: keras.Model, inputs: tf.Tensor) -> Sequence[tf.Tensor]:
    """The features of network inputs, then those of their mirror images if these are used."""
    views = [inputs, tf.reverse(inputs, [2])] if learner.readout.mirrors else [inputs]
    return [learner.readout.features(encoder_outputs(learner.encoder, v, False)) for v in views]


def image_features(learner: keras.Model, images: tf.Tensor) -> tf.Tensor:
    """The features that full-size images are scored by."""
    codec = learner.memory.codec
    views = view_features(learner, codec.view(resize(images, codec.image_shape)))
    return sum(views[1:], views[0]) / len(views)


def stored_features(learner: keras.Model, slots: np.ndarray) -> np.ndarray:
    """(views, slots, d), for the exemplars in `slots`."""
    size, slots = learner.inference_batch_size, np.asarray(slots, np.int32)
    starts = range(0, len(slots), size)
    return np.concatenate([learner._read_features(slots[i : i + size]) for i in starts], 1)


def refresh(learner: keras.Model) -> None:
    """Fits the classifier again if anything that it was made from has changed, however it did."""
    if not learner.memory.seen.numpy():
        raise InputError("This learner has seen no images yet. Call fit first.")
    classes, readout = len(learner.class_names), learner.readout
    sources = checksum(learner.weights, classes)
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


def export_learner(learner: keras.Model, path: Path, format: str) -> None:
    """Writes the encoder and the classifier as they are now."""
    exporters = {"tf_saved_model": export_saved_model, "litert": export_litert}
    if format not in exporters:
        raise InputError(f"format must be one of {', '.join(exporters)}, but is {format!r}.")
    learner.update_readout()
    kernel, bias = learner.readout.kernel.numpy(), learner.readout.bias.numpy()
    classifier = Classifier(
        scores=lambda images: image_features(learner, images) @ kernel + bias,
        variables=[variable.value for variable in learner.encoder.variables],
        class_names=learner.class_names,
        image_shape=learner.memory.codec.image_shape,
    )
    exporters[format](classifier, path)
