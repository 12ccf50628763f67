"""The update, against finite differences of its definition in float64."""

import ast
import inspect

import numpy as np
import pytest

import gps_keras
from gps_keras import InputError, ReservoirBuffer, baselines
from tests.baselines.linear import (
    CLASSES,
    SHAPE,
    STORED,
    STREAM,
    assert_step,
    gradient,
    learner_of,
    logits,
    losses,
    mirror_as_augmentation,
    parameters,
    slope,
)


def derpp(factor=1, **settings):
    memory = ReservoirBuffer(12, SHAPE, factor, fields={"logits": (CLASSES,)})
    return learner_of(baselines.DERPP, memory, **settings)


def mirrored(batch):
    return batch[0][:, :, ::-1], batch[1]


def test_it_stores_the_logits_from_before_the_update_and_pulls_back_to_them(monkeypatch):
    mirror_as_augmentation(monkeypatch)
    learner = derpp(alpha=0.7, beta=0.2)
    stored, stream, first = mirrored(STORED), mirrored(STREAM), parameters(learner)
    assert_step(learner, STORED, gradient(first, *stored))
    targets = logits(first, stored[0])
    np.testing.assert_allclose(learner.memory.fields["logits"][:8], targets, atol=1e-5)
    np.testing.assert_array_equal(learner.memory.codes[:8], STORED[0])

    def loss(theta):
        error = np.mean((logits(theta, stored[0]) - targets) ** 2)
        return losses(theta, *stream).mean() + 0.7 * error + 0.2 * losses(theta, *stored).mean()

    assert_step(learner, STREAM, slope(loss, parameters(learner)))


def test_its_two_losses_each_draw_single_enlarged_thumbnails(monkeypatch):
    learner, drawn = derpp(factor=2, replay_batch_size=3), []
    learner.train_on_batch(*STORED)
    monkeypatch.setattr(
        "gps_keras.core.augmentation.Augmentation.of", lambda _, x, draws: drawn.append(x) or x
    )
    learner.train_on_batch(*STREAM)
    _, matched, labelled = drawn
    assert set(matched.slots.numpy()) != set(labelled.slots.numpy())
    thumbnails = learner.memory.codes.numpy()[matched.slots]
    np.testing.assert_allclose(matched.images, np.tile(thumbnails, (1, 2, 2, 1)) / 255)


def test_more_classes_keep_the_stored_logits():
    learner = derpp()
    learner.train_on_batch(*STORED)
    grown = learner.with_max_classes(6)
    old, new = (x.memory.fields["logits"].numpy() for x in (learner, grown))
    np.testing.assert_array_equal(new, np.pad(old, [(0, 0), (0, 2)]))
    grown.train_on_batch(STREAM[0], np.array([5, 5, 4]))
    assert grown.memory.fields["logits"].numpy()[8:11].all()


@pytest.mark.parametrize("fields", [None, {"logits": (3,)}, {"scores": (4,)}])
def test_a_buffer_without_room_for_the_logits_is_refused(fields):
    with pytest.raises(InputError, match=r"fields=\{'logits': \(4,\)\}"):
        learner_of(baselines.DERPP, ReservoirBuffer(12, SHAPE, 1, fields=fields))


def test_it_is_short_and_needs_only_what_the_manual_shows():
    assert len(inspect.getsourcelines(baselines.DERPP)[0]) < 40
    nodes = list(ast.walk(ast.parse(inspect.getsource(inspect.getmodule(baselines.DERPP)))))
    own = [x for x in nodes if isinstance(x, ast.ImportFrom) and x.module.startswith("gps_keras")]
    assert {alias.name for x in own for alias in x.names} <= {
        *gps_keras.__all__,
        *baselines.__all__,
    }
    assert [x.attr for x in nodes if getattr(x, "attr", "").startswith("_")] == ["__init__"]
