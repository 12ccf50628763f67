import numpy as np
import pytest
import tensorflow as tf
from scipy import stats

from gps_keras.core.draws import Draws
from gps_keras.gps.buffer import draw_groups


def drawer(count, group_size, xla=True):
    return tf.function(
        lambda labels, step: draw_groups(labels, count, group_size, Draws(0, step)),
        jit_compile=xla,
        autograph=False,
    )


@pytest.mark.parametrize("xla", [False, True])
@pytest.mark.parametrize("group_size", [1, 4, 9])
def test_groups_are_disjoint_pure_and_as_many_as_possible(group_size, xla):
    draw, random = drawer(5, group_size, xla), np.random.default_rng(group_size)
    for filled in range(37):
        labels = np.full(36, -1)
        labels[:filled] = random.integers(0, random.integers(1, 5), filled) * 1000
        slots, mask = (part.numpy() for part in draw(labels, tf.constant(filled)))
        possible = (np.unique(labels[:filled], return_counts=True)[1] // group_size).sum()
        np.testing.assert_array_equal(mask, np.arange(len(mask)) < min(5, possible))
        groups = slots[mask]
        assert len(np.unique(groups)) == groups.size
        assert (groups < filled).all()
        assert (labels[groups] == labels[groups[:, :1]]).all()


def test_groups_are_redrawn_uniformly():
    labels = np.array([0, 1, 0, 1, 0, 1, 1, 2])
    draw = drawer(1, 2)
    drawn = np.array([draw(labels, tf.constant(step))[0][0] for step in range(2000)])
    pairs, counts = np.unique(drawn, axis=0, return_counts=True)
    # Class 0 makes one of the three groups, from 6 ordered pairs; class 1 makes two, from 12.
    assert len(pairs) == 18
    assert stats.chisquare(counts).pvalue > 1e-3
