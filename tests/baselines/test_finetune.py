"""The update, against finite differences of its definition in float64."""

import numpy as np

from gps_keras import baselines
from tests.baselines.linear import (
    SHAPE,
    STORED,
    STREAM,
    assert_step,
    gradient,
    learner_of,
    logits,
    parameters,
)


def test_finetune_descends_the_streams_cross_entropy_and_predicts_with_its_head():
    learner = learner_of(baselines.FineTune, baselines.NoMemory(SHAPE))
    assert_step(learner, STORED, gradient(parameters(learner), *STORED))
    scores = learner.predict(STREAM[0], verbose=0)
    np.testing.assert_allclose(scores, logits(parameters(learner), STREAM[0])[:, :3], atol=1e-5)
