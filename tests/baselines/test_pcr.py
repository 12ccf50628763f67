"""The update, against finite differences of its definition in float64."""

import numpy as np

from gps_keras import baselines
from tests.baselines.linear import (
    STORED,
    STREAM,
    assert_step,
    features,
    mirror_as_augmentation,
    parameters,
    remembering,
    slope,
)


def test_pcr_counts_a_proxy_once_for_each_row_and_predicts_by_cosine(monkeypatch):
    mirror_as_augmentation(monkeypatch)
    learner, theta = remembering(baselines.PCR)
    images, labels = (np.concatenate(pair) for pair in zip(STREAM, STORED, strict=True))
    images, labels = np.concatenate([images, images[:, :, ::-1]]), np.tile(labels, 2)

    def cosines(theta):
        vectors, proxies = features(theta, images), theta[60:].reshape(5, 4)
        lengths = np.outer(np.linalg.norm(vectors, axis=1), np.linalg.norm(proxies, axis=0))
        return vectors @ proxies / lengths

    def loss(theta):
        scores = cosines(theta) / 0.09
        own = scores[np.arange(len(labels)), labels]
        return np.mean(np.log(np.exp(scores) @ np.bincount(labels)) - own)

    assert_step(learner, STREAM, slope(loss, theta))
    np.testing.assert_allclose(
        learner.predict(images, verbose=0), cosines(parameters(learner)), atol=1e-5
    )
