"""The update, against finite differences of its definition in float64."""

import numpy as np

from gps_keras import baselines
from tests.baselines.linear import (
    SHAPE,
    assert_step,
    batch,
    flat,
    gradient,
    learner_of,
    parameters,
)


def test_ewc_follows_its_running_fisher_values_and_penalty_over_three_tasks():
    learner = learner_of(baselines.EWC, baselines.NoMemory(SHAPE), interval=2, strength=0.7)
    squares = fisher = importance = anchor = np.zeros(84)
    for task in range(3):
        for step in range(1, 6):
            stream, theta = batch([task, task + 1], 10 * task + step), parameters(learner)
            if step % 2 == 0:
                fisher, squares = 0.1 * fisher + 0.9 * squares / 2, 0 * squares
            whole = gradient(theta, *stream) + 2 * 0.7 * importance * (theta - anchor)
            squares = squares + whole**2
            assert_step(learner, stream, whole)
        learner.end_task()
        importance, anchor = (fisher - fisher.min()) / np.ptp(fisher), parameters(learner)
    np.testing.assert_allclose(flat(learner.importance), importance, atol=1e-4)
