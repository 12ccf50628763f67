"""The update, against finite differences of its definition in float64."""

import numpy as np

from gps_keras import baselines
from tests.baselines.linear import (
    RATE,
    STORED,
    STREAM,
    assert_step,
    gradient,
    losses,
    remembering,
)


def test_mir_replays_the_candidates_whose_loss_would_rise_most():
    learner, theta = remembering(baselines.MIR, replay_batch_size=3)
    new = gradient(theta, *STREAM)
    worst = np.argsort(losses(theta, *STORED) - losses(theta - RATE * new, *STORED))[:3]
    assert_step(learner, STREAM, new + gradient(theta, STORED[0][worst], STORED[1][worst]))
