"""A two-layer linear classifier, in Keras and again in float64 NumPy."""

import keras
import numpy as np
from scipy.special import log_softmax

import gps_keras
from tests.helpers import noise

SHAPE, CLASSES, RATE = (2, 2, 3), 4, 0.5


def learner_of(kind, memory=None, **settings):
    start = keras.initializers.GlorotUniform(1)
    dense = keras.layers.Dense(5, use_bias=False, kernel_initializer=start)
    encoder = keras.Sequential([keras.Input(SHAPE), keras.layers.Flatten(), dense])
    memory = memory or gps_keras.ReservoirBuffer(12, SHAPE, 1)
    learner = kind(encoder, memory=memory, max_classes=CLASSES, **settings)
    learner.compile(optimizer=keras.optimizers.SGD(RATE), run_eagerly=True)
    return learner


def batch(labels, seed):
    return noise(len(labels), *SHAPE, seed=seed), np.array(labels)


def flat(variables):
    return np.concatenate([variable.numpy().ravel() for variable in variables]).astype(float)


def parameters(learner):
    return flat(learner.trainable_variables)


def features(theta, images):
    return images.reshape(len(images), -1) / 255 @ theta[:60].reshape(12, 5)


def logits(theta, images):
    return features(theta, images) @ theta[60:80].reshape(5, CLASSES) + theta[80:84]


def losses(theta, images, labels):
    return -log_softmax(logits(theta, images), 1)[np.arange(len(labels)), labels]


def slope(function, theta):
    """Central differences."""
    nudges = 1e-6 * np.eye(len(theta))
    return np.array([function(theta + nudge) - function(theta - nudge) for nudge in nudges]) / 2e-6


def gradient(theta, images, labels):
    return slope(lambda theta: losses(theta, images, labels).mean(), theta)


def assert_step(learner, stream, expected_gradient):
    before = parameters(learner)
    learner.train_on_batch(*stream)
    np.testing.assert_allclose((before - parameters(learner)) / RATE, expected_gradient, atol=2e-5)


STORED, STREAM = batch([0, 1, 2, 0, 1, 1, 2, 0], 1), batch([3, 3, 2], 2)


def remembering(kind, **settings):
    learner = learner_of(kind, **settings)
    learner.memory.add(*STORED)
    return learner, parameters(learner)


def mirror_as_augmentation(monkeypatch):
    monkeypatch.setattr(
        "gps_keras.core.augmentation.Augmentation.__call__", lambda _, x, draws: x[:, :, ::-1]
    )
