import keras
import numpy as np
import pytest
import tensorflow as tf

import gps_keras
from tests.helpers import (
    SHAPE,
    compiled,
    patterned,
    small_encoder,
    small_gps,
    small_gps_plus,
    stream,
)

pytestmark = pytest.mark.optimised_graphs

LEARNERS = [small_gps, small_gps_plus]


@pytest.mark.parametrize("make", LEARNERS)
def test_padding_under_xla_changes_neither_loss_nor_weights_nor_batch_statistics(make):
    """The XLA step carries padding rows, and the graph step has none."""
    padded, plain = compiled(make(budget=8), xla=True), compiled(make(budget=8))
    assert padded.jit_compile
    untrained = plain.encoder.get_weights()
    for step, labels in enumerate([[0, 0, 1, 0], [1, 0, 1, 1], [2, 2, 0, 1], [2, 2, 2, 0]]):
        batch = patterned(labels, seed=step), np.array(labels)
        assert padded.train_on_batch(*batch) == pytest.approx(
            plain.train_on_batch(*batch), rel=1e-4
        )
    for ours, theirs in zip(padded.get_weights(), plain.get_weights(), strict=True):
        np.testing.assert_allclose(ours, theirs, atol=1e-4)
    assert not any(map(np.array_equal, untrained, plain.encoder.get_weights()))


@pytest.mark.parametrize("xla", [False, pytest.param(True, marks=pytest.mark.slow)])
@pytest.mark.parametrize("make", LEARNERS)
def test_one_trace_serves_from_an_empty_memory_to_a_full_one(make, xla, monkeypatch):
    learner, traces = compiled(make(budget=3), xla), []
    learn = type(learner).learn
    monkeypatch.setattr(type(learner), "learn", lambda *a: traces.append(learn(*a)))
    for task, count in enumerate([24, 22, 22]):
        learner.fit(stream(2 * task + np.arange(count) % 2), verbose=0, shuffle=False)
    assert learner.memory.exemplars == learner.memory.slots
    assert len(traces) == 1


@pytest.mark.parametrize("make", LEARNERS)
def test_xla_compiles_the_same_program_however_full_the_memory_is(make):
    """XLA recompiles without a new trace when a shape depends on a variable's value."""
    learner = compiled(make(), xla=True)
    learner.optimizer.build(learner.trainable_variables)
    step = tf.function(learner.train_step, jit_compile=True, autograph=False)
    batch = next(iter(stream([0, 1, 0, 1])))
    empty = step.experimental_get_compiler_ir(batch)()
    learner.memory.add(patterned([0, 1] * 9), np.array([0, 1] * 9))
    assert step.experimental_get_compiler_ir(batch)() == empty


@pytest.mark.slow
def test_the_default_networks_train_under_xla():
    scr = gps_keras.SCR(memory=gps_keras.ReservoirBuffer(2, SHAPE))
    scr.compile(optimizer=keras.optimizers.SGD(0.1), jit_compile=True)
    plus = gps_keras.GPSPlus(memory=gps_keras.BalancedBuffer(2, codec=gps_keras.DCTCodec(SHAPE)))
    plus.compile(optimizer=plus.default_optimizer(), jit_compile=True)
    for learner in (scr, plus):
        history = learner.fit(stream([0, 0, 0, 0, 1, 1, 0, 1]), verbose=0, shuffle=False).history
        assert learner.jit_compile
        assert 0 < history["loss"][0] < np.inf
        assert all(np.isfinite(weight).all() for weight in learner.get_weights())


def test_scr_learns_nothing_until_there_is_a_mosaic_and_replays_before_it_writes():
    learner = compiled(small_gps())
    untrained = learner.encoder.get_weights()
    for labels in ([0, 0, 0, 1], [0, 1, 1, 2]):
        learner.train_on_batch(patterned(labels), np.array(labels))
    assert all(map(np.array_equal, untrained, learner.encoder.get_weights()))
    learner.train_on_batch(patterned([2] * 4), np.array([2] * 4))
    assert learner.optimizer.iterations.numpy() == 1


def test_an_encoders_own_penalty_is_descended():
    dense = keras.layers.Dense(4, kernel_regularizer=keras.regularizers.L2(10), use_bias=False)
    encoder = keras.Sequential([keras.layers.Flatten(), dense])
    learner = gps_keras.SCR(encoder, memory=gps_keras.ReservoirBuffer(2, SHAPE, factor=1))
    before = np.linalg.norm(dense.kernel.numpy())
    compiled(learner).fit(stream([0] * 8), verbose=0, shuffle=False)
    assert np.linalg.norm(dense.kernel.numpy()) < 0.2 * before  # 1 - 2 * 10 * 0.05 = 0


def test_each_update_of_a_batch_has_its_own_replay_and_the_batch_is_stored_once(monkeypatch):
    learner, seen = compiled(small_gps_plus(updates=3, replay_batch_size=4)), []
    learner.run_eagerly = True
    learner.memory.add(patterned(np.arange(24) % 8), np.arange(24) % 8)
    monkeypatch.setattr(learner, "augment", lambda images, _: seen.append(images.numpy()) or images)
    learner.train_on_batch(patterned([0, 1]), np.array([0, 1]))
    assert (learner.optimizer.iterations.numpy(), learner.memory.seen.numpy()) == (3, 26)
    assert len(np.unique(np.array(seen)[:, :2], axis=0)) == 1
    assert len(np.unique(np.array(seen)[:, 2:], axis=0)) == 3


@pytest.mark.parametrize(("budget", "code_bytes", "updates"), [(19, 80, 1), (20, 128, 2)])
def test_gps_plus_spends_a_large_budget_on_finer_codes(budget, code_bytes, updates):
    encoder = small_encoder((16, 16, 3))
    learner = gps_keras.GPSPlus.for_budget(budget, (32, 32, 3), classes=10, encoder=encoder)
    copy = gps_keras.GPSPlus.from_config(learner.get_config())
    assert copy.memory.codes.shape == (budget * 3072 // code_bytes, code_bytes)
    assert (copy.updates, copy.readout.shrinkage) == (updates, learner.readout.shrinkage)
