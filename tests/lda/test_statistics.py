import numpy as np
import pytest
import tensorflow as tf

from gps_keras.lda.statistics import CalibrationSample, ClassStatistics


@pytest.mark.parametrize("size", [1, 6, 7])
def test_the_covariance_matches_float64_far_from_the_origin_and_half_is_stored(size):
    rng, statistics = np.random.default_rng(size), ClassStatistics(5, size)
    labels, features = rng.integers(0, 4, 300), (1000 + rng.normal(size=(300, size))).astype("f4")
    for rows in np.split(np.arange(300), np.sort(rng.choice(299, 9, replace=False) + 1)):
        statistics.add(tf.constant(features[rows]), tf.constant(labels[rows]))
    offsets = np.concatenate(
        [x - x.mean(0) for x in (features[labels == c].astype(float) for c in range(4))]
    )
    np.testing.assert_allclose(
        statistics.moments().scatter / 300, offsets.T @ offsets / 300, atol=2e-3
    )
    stored = sum(np.prod(v.shape) for v in statistics.weights[2:])
    assert stored <= (size + 1) * (size + 2) / 2


@pytest.mark.parametrize("seed", range(4))
def test_the_sample_is_each_classes_lowest_keys_whatever_the_order(seed):
    rng, sample = np.random.default_rng(seed), CalibrationSample(11, (1,), "float16")
    labels, keys = rng.permutation([0] * 50 + [1] * 2 + [2] * 8), rng.permutation(60)
    for rows in np.split(np.arange(60), 6):
        sample.add(
            tf.constant(keys[rows, None], tf.float16),
            tf.constant(labels[rows]),
            tf.constant(keys[rows]),
        )
    ranked = sorted(
        (np.sum(keys[labels == c] < key), key) for c, key in zip(labels, keys, strict=True)
    )
    assert sample.rows()[0].ravel().tolist() == [key for _, key in ranked[:11]]
