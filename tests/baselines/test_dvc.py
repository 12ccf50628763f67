"""The update, against finite differences of its definition in float64."""

import numpy as np
from scipy.special import softmax

from gps_keras import baselines
from tests.baselines.linear import (
    RATE,
    STORED,
    STREAM,
    assert_step,
    features,
    logits,
    losses,
    mirror_as_augmentation,
    remembering,
    slope,
)


def test_dvc_retrieves_by_gradient_size_and_descends_its_three_terms(monkeypatch):
    mirror_as_augmentation(monkeypatch)
    learner, theta = remembering(baselines.DVC, replay_batch_size=3)

    def loss(theta, images, labels):
        first, bias, second, out, out_bias = np.split(theta[84:], np.cumsum([512, 128, 512, 512]))
        plain, other = logits(theta, images), logits(theta, images[:, :, ::-1])
        hidden = np.hstack([plain, other]) @ np.append(first, second).reshape(8, 128) + bias
        joint = np.maximum(hidden, 0) @ out.reshape(128, 4) + out_bias
        p, p_other, q = (softmax(z, 1) for z in (plain, other, joint))
        both = losses(theta, images, labels) + losses(theta, images[:, :, ::-1], labels)
        spread = sum(v.mean(0) @ np.log(v.mean(0)) for v in (p, p_other, q)) / 3
        return both.mean() / 2 + spread + 4 * np.abs(np.vstack([q - p, q - p_other])).mean()

    def size(theta):
        errors = softmax(logits(theta, STORED[0]), 1) - np.eye(4)[STORED[1]]
        return np.abs(errors).sum(1) * np.abs(features(theta, STORED[0])).sum(1)

    new = slope(lambda theta: loss(theta, *STREAM), theta)
    worst = np.argsort(size(theta) - size(theta - RATE * new))[:3]
    old = slope(lambda theta: loss(theta, STORED[0][worst], STORED[1][worst]), theta)
    assert_step(learner, STREAM, new + old)
