"""The update, against finite differences of its definition in float64."""

import pytest

from gps_keras import baselines
from tests.baselines.linear import (
    STORED,
    STREAM,
    assert_step,
    batch,
    gradient,
    remembering,
)


@pytest.mark.parametrize(("stream", "conflicts"), [(STREAM, True), (batch([0, 1, 1], 3), False)])
def test_agem_projects_only_a_conflicting_gradient_and_only_after_the_first_task(stream, conflicts):
    learner, theta = remembering(baselines.AGEM)
    new, old = gradient(theta, *stream), gradient(theta, *STORED)
    assert (new @ old < 0) == conflicts
    assert_step(learner, stream, new)
    learner, _ = remembering(baselines.AGEM)
    learner.end_task()
    assert_step(learner, stream, new - conflicts * (new @ old) / (old @ old) * old)
