"""Calibrating a learner whose network trains, from the images that it still has."""

import keras
import numpy as np
import tensorflow as tf

from gps_keras.learners.classifying import stored_features
from gps_keras.networks import NEVER, confidence
from gps_keras.networks.classifiers import class_means
from gps_keras.networks.confidence import Calibration
from gps_keras.networks.heads import unit_rows

_FOLDS = 3
_FEWEST_HELD_OUT = 30
_COSINE_TEMPERATURE = 0.1


def calibrate_on_memory(
    learner: keras.Model, held_out: tuple[np.ndarray, np.ndarray] | None = None
) -> Calibration:
    """Leaves exemplars out of the classifier, unless there are `held_out` features and labels.

    The network has fitted the exemplars even so, which makes the result too confident.
    """
    readout, memory = learner.readout, learner.memory
    kernel, bias = readout.kernel.numpy(), readout.bias.numpy()
    learnt = np.flatnonzero(bias > NEVER)
    # A head was trained to give probabilities as it is.
    trained = _COSINE_TEMPERATURE if getattr(readout, "cosine", False) else 1.0
    if not memory.exemplars:
        centres = unit_rows(kernel.T[learnt])
        return Calibration(trained, centres, confidence.threshold_between(centres))

    views = stored_features(learner, np.arange(memory.exemplars))
    features = views.mean(0)
    present, labels, means = class_means(features, memory.labels.numpy()[: memory.exemplars])
    last = slice(-readout.features([tf.zeros(learner.output_shapes[-1])]).shape[1], None)
    if held_out and np.sum(usable := np.isin(held_out[1], present)) >= _FEWEST_HELD_OUT:
        rows, truth = held_out[0][usable], np.searchsorted(present, held_out[1][usable])
        centres = unit_rows(means[:, last])
        novelties = 1 - (unit_rows(rows[:, last]) @ centres.T).max(1)
        temperature = confidence.temperature((rows @ kernel + bias)[:, present], truth)
        return Calibration(temperature, centres, confidence.threshold(novelties))

    scores, counts = (features @ kernel + bias)[:, present], np.bincount(labels)
    places = np.argsort(np.argsort(labels, kind="stable"))
    for fold in range(_FOLDS if readout.fits_on_memory else 0):
        out = (places % _FOLDS == fold) & (counts[labels] > 1)
        rest = views[:, ~out].reshape(-1, features.shape[1])
        _, index, others = class_means(rest, np.tile(labels[~out], len(views)))
        own_kernel, own_bias = readout.solve(others, rest - others[index])
        scores[out] = features[out] @ own_kernel + own_bias
    found = confidence.calibrated(scores, features[:, last], labels, means[:, last], counts)
    return found if readout.fits_on_memory else Calibration(trained, found.centres, found.threshold)
