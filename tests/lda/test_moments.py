import numpy as np
import pytest

from gps_keras.lda.moments import Moments
from gps_keras.lda.statistics import ClassStatistics


def assert_of(moments, points, labels):
    scatter = np.zeros((points.shape[1],) * 2)
    for label, count in enumerate(moments.counts):
        own = points[labels == label]
        assert count == len(own)
        if count:
            np.testing.assert_allclose(moments.means[label], own.mean(0), rtol=1e-6)
            scatter += (own - own.mean(0)).T @ (own - own.mean(0))
    np.testing.assert_allclose(moments.scatter, scatter, atol=1e-3)


@pytest.mark.parametrize("seed", range(5))
def test_adding_removing_and_merging_equal_counting_afresh(seed):
    rng, size = np.random.default_rng(seed), 3 + seed
    points, labels = 100 + rng.normal(size=(60, size)), rng.integers(0, 4, 60)
    first = Moments.empty(5, size).plus(points[:7], labels[:7]).plus(points[7:40], labels[7:40])
    assert_of(first, points[:40], labels[:40])

    gone = (rng.random(40) < 0.3) | (labels[:40] == 2)
    rest = first.minus(points[:40][gone], labels[:40][gone])
    assert_of(rest, points[:40][~gone], labels[:40][~gone])

    joined = np.array([4, 0, 0, 1])
    both = first.merged(Moments.empty(4, size).plus(points[40:], labels[40:]), joined)
    assert_of(both, points, np.append(labels[:40], joined[labels[40:]]))

    stored = ClassStatistics(7, size)
    stored.assign(first)
    assert_of(stored.moments(), points[:40], labels[:40])


def test_pending_rows_give_the_scatter_that_settled_ones_do():
    random = np.random.default_rng(1)
    points, labels = random.normal(3, 1, (400, 6)), random.integers(0, 4, 400)
    moments, has, packs = Moments.empty(4, 6), np.zeros(400, bool), []
    for row in random.integers(0, 400, 700):
        change = moments.minus if has[row] else moments.plus
        moments, has[row] = change(points[[row]], labels[[row]]), not has[row]
        packs.append(moments.packed)
    assert len(set(map(id, packs))) == 3
    assert len(moments.added) and len(moments.removed)
    for each in (moments, moments.settled()):
        assert_of(each, points[has], labels[has])
