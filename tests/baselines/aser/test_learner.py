"""The update, against finite differences of its definition in float64."""

import numpy as np
import pytest
import tensorflow as tf

from gps_keras import baselines
from gps_keras.core.batch import Batch
from gps_keras.core.draws import Draws
from tests.baselines import linear
from tests.baselines.aser.games import brute_force_shapley
from tests.baselines.linear import (
    SHAPE,
    STORED,
    STREAM,
    assert_step,
    batch,
    features,
    gradient,
    learner_of,
    parameters,
)


def test_aser_descends_one_mean_over_replay_and_stream():
    memory = baselines.ASERBuffer(12, SHAPE, 1, max_classes=linear.CLASSES)
    learner = learner_of(baselines.ASER, memory)
    memory.add(*STORED, embed=learner.embed)
    joined = (np.concatenate(pair) for pair in zip(STORED, STREAM, strict=True))
    assert_step(learner, STREAM, gradient(parameters(learner), *joined))


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("copies", [1, 2])
def test_aser_replays_by_value_to_the_memory_less_value_to_the_stream(copies, seed):
    """Each class is one image, so the draws are known. With one copy there is no second draw."""
    images, labels = batch([0, 1, 2, 3], seed + 20)
    memory = baselines.ASERBuffer(4 * copies, SHAPE, 1, max_classes=4, neighbours=2)
    learner = learner_of(baselines.ASER, memory, replay_batch_size=2)
    memory.add(np.repeat(images, copies, 0), np.repeat(labels, copies), embed=learner.embed)
    memory.seen.assign_add(1)
    stream, theta = batch([0, 1, 2, 3, 3, 1], seed), parameters(learner)

    def value(points, point_labels):
        known = features(theta, points), point_labels, features(theta, images), labels
        return brute_force_shapley(*known, neighbours=2).mean(0)

    scores = (copies - 1) * value(images, labels) - value(*stream)
    arriving = Batch(tf.constant(stream[0] / 255, tf.float32), tf.constant(stream[1]))
    chosen = learner.retrieve(arriving, Draws(seed)).labels.numpy()
    np.testing.assert_allclose(scores[chosen], np.sort(scores)[::-1][:2], atol=1e-6)
