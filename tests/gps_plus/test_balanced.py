import numpy as np
import pytest
import tensorflow as tf
from scipy import stats

from gps_keras import BalancedBuffer
from gps_keras.core.draws import Draws


def filler(slots, xla=True):
    """Returns a function that streams labels into an emptied buffer, and gives the items kept."""
    memory = BalancedBuffer(slots, (1, 1, 1), factor=1, max_classes=6)
    blank = memory.get_weights()
    add = tf.function(
        lambda items, labels, step: memory.add(items, labels, Draws(0, step)),
        jit_compile=xla,
        reduce_retracing=not xla,
        autograph=False,
    )

    def fill(labels, trial, batch_size):
        memory.set_weights(blank)
        items = np.arange(len(labels), dtype=np.uint8).reshape(-1, 1, 1, 1)
        for start in range(0, len(labels), batch_size):
            rows = slice(start, start + batch_size)
            add(items[rows], labels[rows], tf.constant(trial * 1000 + start))
        kept = memory.codes.numpy().ravel()[: memory.exemplars]
        np.testing.assert_array_equal(labels[kept], memory.labels.numpy()[: len(kept)])
        return kept

    return fill


@pytest.mark.parametrize("xla", [False, True])
def test_classes_share_the_room_and_a_rare_one_keeps_everything(xla):
    fill = filler(23, xla)
    in_turn = np.repeat([0, 1, 2, 3, 4], [90, 3, 40, 57, 10])
    for trial in range(6):
        labels = np.random.default_rng(trial).permutation(in_turn) if trial % 2 else in_turn
        kept = fill(labels, trial, 10)
        held = np.bincount(labels[kept])
        assert len(set(kept)) == 23
        assert held[1] == 3
        assert np.ptp(np.delete(held, 1)) <= 1


def test_each_class_keeps_a_uniform_sample():
    fill, labels = filler(6), np.repeat([0, 1], 12)
    counts = np.bincount(np.concatenate([fill(labels, trial, 12) for trial in range(500)]))
    # Each item is kept with probability 3/12.
    assert stats.binom(500, 0.25).ppf(1e-4) < counts.min()
    assert counts.max() < stats.binom(500, 0.25).isf(1e-4)


def test_a_class_that_shrinks_while_its_images_arrive_keeps_a_uniform_sample():
    fill, labels = filler(6), np.array([0] * 10 + [0, 1, 0, 1, 1, 0, 2, 2, 0, 1] * 2)
    counts = np.bincount(np.concatenate([fill(labels, trial, 10) for trial in range(600)]))
    # Each class ends with two slots.
    chances = stats.binom(600, 2 / np.bincount(labels)[labels])
    assert np.all((chances.ppf(1e-4) < counts) & (counts < chances.isf(1e-4)))


def test_after_any_batch_the_counts_are_those_of_a_loop_over_its_images():
    generator, fill = np.random.default_rng(0), filler(11, xla=False)
    for trial in range(60):
        labels = generator.choice(6, generator.integers(1, 40), p=generator.dirichlet([0.7] * 6))
        held = np.zeros(6, int)
        for label in labels:
            if held.sum() == 11 and held[label] + 1 < held.max():
                held[held.argmax()] -= 1
            held[label] += held.sum() < 11
        size = generator.choice([1, 4, 20])
        kept = fill(labels, trial, size)
        assert len(set(kept)) == len(kept)
        assert sorted(np.bincount(labels[kept], minlength=6)) == sorted(held)
