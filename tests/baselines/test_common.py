"""What the baselines share: passes through the encoder, and any buffer's factor."""

import numpy as np
import pytest

from gps_keras import baselines
from tests.baselines.linear import (
    SHAPE,
    STREAM,
    learner_of,
    mirror_as_augmentation,
    parameters,
)
from tests.helpers import SHAPE as LARGER_SHAPE
from tests.helpers import noise, patterned, small_encoder


@pytest.mark.parametrize(
    ("kind", "passes"),
    [("FineTune", 1), ("LwF", 1), ("ER", 2), ("PCR", 2), ("MIR", 3), ("DVC", 3), ("ASER", 3)],
)
def test_trial_steps_and_teachers_leave_the_normalisation_averages_alone(kind, passes):
    """On black images the batch mean is 0, so each real pass halves the running mean."""
    memory = baselines.ASERBuffer(8, LARGER_SHAPE, 1, max_classes=2)
    memory.add(0 * patterned([0, 1]), np.array([0, 1]), embed=lambda x: x[:, 0, 0])
    learner = getattr(baselines, kind)(small_encoder(), memory=memory, max_classes=2)
    learner.compile(optimizer="sgd", run_eagerly=True)
    mean = learner.encoder.layers[1].moving_mean
    mean.assign(np.ones(6))
    learner.train_on_batch(0 * patterned([0, 1]), np.array([0, 1]))
    np.testing.assert_allclose(mean.numpy(), 0.5**passes, atol=1e-6)


@pytest.mark.parametrize("kind", ["ER", "AGEM", "MIR", "DVC", "PCR", "ASER"])
def test_gps_plugs_into_every_replay_learner(kind, monkeypatch):
    """The mosaic of four copies of a flat image is that image, so the updates must agree."""
    mirror_as_augmentation(monkeypatch)
    flat_images, updated = np.tile(noise(3, 1, 1, 3), (1, 2, 2, 1)), []
    for factor in (1, 2):
        memory = baselines.ASERBuffer(6, SHAPE, factor, max_classes=4)
        learner = learner_of(getattr(baselines, kind), memory)
        copies = (np.repeat(each, factor**2, 0) for each in (flat_images, np.arange(3)))
        memory.add(*copies, embed=learner.embed)
        learner.end_task()
        learner.train_on_batch(*STREAM)
        updated.append(parameters(learner))
    np.testing.assert_allclose(*updated, atol=1e-5)
