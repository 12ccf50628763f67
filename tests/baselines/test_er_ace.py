"""The update, against finite differences of its definition in float64."""

import numpy as np
from scipy.special import logsumexp

from gps_keras import baselines
from tests.baselines.linear import assert_step, batch, features, learner_of, parameters, slope


def cosines(theta, images):
    vectors, proxies = features(theta, images), theta[60:].reshape(5, 4)
    lengths = np.outer(np.linalg.norm(vectors, axis=1), np.linalg.norm(proxies, axis=0))
    return vectors @ proxies / lengths


def loss(theta, images, labels, among):
    scores = 10 * cosines(theta, images)
    return np.mean(logsumexp(scores[:, among], 1) - scores[np.arange(len(labels)), labels])


def test_the_stream_competes_with_its_own_and_future_classes_and_replay_with_all():
    """The labels come out of order, as in a blurry stream, and class 1 never comes."""
    learner = learner_of(baselines.ERACE)
    old, new, every = batch([3, 0, 3, 0], 1), batch([2, 0, 2], 2), [0, 1, 2, 3]
    assert_step(learner, old, slope(lambda x: loss(x, *old, every), parameters(learner)))
    both = slope(lambda x: loss(x, *new, [0, 1, 2]) + loss(x, *old, every), parameters(learner))
    assert_step(learner, new, both)
    scores, seen = learner.predict(new[0], verbose=0), [0, 2, 3]
    expected = cosines(parameters(learner), new[0])
    np.testing.assert_allclose(scores[:, seen], expected[:, seen], atol=1e-5)
    assert (scores[:, 1] < -1).all()
