import numpy as np
import pytest
import tensorflow as tf

from gps_keras import InputError
from gps_keras.baselines import ASERBuffer
from gps_keras.baselines.aser.shapley import knn_shapley
from gps_keras.baselines.retrieval import ranks_within_classes
from gps_keras.core.batch import Batch
from gps_keras.core.draws import Draws
from tests.baselines.aser.games import brute_force_shapley
from tests.helpers import noise


def pixels(images):
    return tf.reshape(images, [-1, 3])


@pytest.mark.parametrize(("real", "neighbours"), [(6, 3), (5, 1), (2, 3), (1, 2)])
def test_shapley_values_equal_brute_force_and_padding_gets_none(real, neighbours):
    generator = np.random.default_rng(real)
    points, candidates = generator.normal(size=(2, 7, 3)).astype("float32")
    point_labels, labels = generator.integers(0, 2, (2, 7))
    mask = generator.permutation(7) < real
    values = knn_shapley(Batch(points, point_labels), Batch(candidates, labels, mask), neighbours)
    expected = np.zeros((7, 7))
    expected[:, mask] = brute_force_shapley(
        points, point_labels, candidates[mask], labels[mask], neighbours
    )
    np.testing.assert_allclose(values, expected, atol=1e-6)


def test_ranks_number_each_class_in_a_uniform_order():
    labels = tf.constant([2, 0, 2, -1, 2, 0], tf.int64)
    ranks = np.array([ranks_within_classes(labels, Draws(0, step)) for step in range(300)])
    assert (np.sort(ranks[:, [0, 2, 4]]) == [0, 1, 2]).all()
    assert (np.sort(ranks[:, [1, 5]]) == [0, 1]).all()
    assert np.all(np.abs((ranks[:, [0, 2, 4]] == 0).sum(0) - 100) < 4 * np.sqrt(300 * 2 / 9))


@pytest.mark.parametrize("seed", range(6))
def test_the_most_valuable_stay_and_an_unseen_class_evaluates_itself(seed):
    """A class is stored twice over, so one copy judges and the other competes."""
    stored, arriving = noise(2, 1, 1, 3, seed=seed), noise(3, 1, 1, 3, seed=seed + 10)
    memory = ASERBuffer(4, (1, 1, 3), 1, max_classes=3, neighbours=2)
    memory.add(np.repeat(stored, 2, 0), np.array([0, 0, 1, 1]), embed=pixels)
    memory.add(arriving, np.array([0, 1, 2]), Draws(seed), pixels)

    field, labels = np.vstack([stored, arriving]).reshape(5, 3) * 1.0, np.array([0, 1, 0, 1, 2])
    jury = [0, 1, 4]
    values = brute_force_shapley(field[jury], labels[jury], field, labels, 2).sum(0)
    kept = [field.tolist().index(code) for code in memory.codes.numpy().reshape(4, 3).tolist()]
    assert labels[kept].tolist() == memory.labels.numpy().tolist()
    kept.remove(0)
    kept.remove(1)
    np.testing.assert_allclose(np.sort(values[kept]), np.sort(values)[-2:], atol=1e-9)


def test_a_batch_that_fills_the_memory_is_stored_once_and_no_class_is_lost():
    memory = ASERBuffer(7, (1, 1, 3), 1, max_classes=5)
    for step in range(10):
        images = noise(4, 1, 1, 3, seed=step)
        memory.add(images, np.array([step // 2, step // 2, 0, step // 2]), Draws(0, step), pixels)
        assert len(np.unique(memory.codes.numpy()[: memory.exemplars], axis=0)) == memory.exemplars
    assert set(memory.labels.numpy()) == set(range(5))
    with pytest.raises(InputError, match="embed"):
        memory.add(images, np.zeros(4, int))
