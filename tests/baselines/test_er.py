"""The update, against finite differences of its definition in float64."""

from gps_keras import baselines
from tests.baselines.linear import (
    STORED,
    STREAM,
    assert_step,
    gradient,
    learner_of,
    remembering,
)


def test_er_adds_two_means_or_has_only_the_streams():
    learner, theta = remembering(baselines.ER)
    assert_step(learner, STREAM, gradient(theta, *STREAM) + gradient(theta, *STORED))
    assert_step(learner_of(baselines.ER), STREAM, gradient(theta, *STREAM))
