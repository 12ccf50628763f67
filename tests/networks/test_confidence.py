import numpy as np
import pytest
import tensorflow as tf

from gps_keras.evaluation.metrics import calibration_error
from gps_keras.networks import confidence
from gps_keras.networks.classifiers import class_means


def fitted(features, labels, total):
    _, index, means = class_means(features, labels)
    offsets = features - means[index]
    return means, np.linalg.inv(offsets.T @ offsets / total + 0.1 * np.eye(features.shape[1]))


def test_left_out_scores_equal_fitting_again_without_each_row():
    labels = np.array([0, 0, 1, 1, 1, 2, 2, 2, 2])
    features = np.random.default_rng(0).normal(size=(9, 12)) + 3
    means, inverse = fitted(features, labels, 9)
    scores = confidence.left_out_scores(
        features, labels, means, np.bincount(labels), inverse.__matmul__
    )
    for row in range(9):
        means, inverse = fitted(np.delete(features, row, 0), np.delete(labels, row), 9)
        offsets = features[row] - means
        distances, count = np.sum(offsets @ inverse * offsets, 1), np.sum(labels == labels[row])
        # A new row's expected distance from a mean of n rows grows as 1 + 1/n.
        distances[labels[row]] *= (1 + 1 / count) / (1 + 1 / (count - 1))
        np.testing.assert_allclose(scores[row], -distances / 2)


@pytest.mark.parametrize(("classes", "spread"), [(2, 0.2), (100, 0.45)])
def test_it_holds_on_new_rows_where_the_fitted_ones_mislead(classes, spread):
    rng = np.random.default_rng(0)
    centres = spread * rng.normal(size=(classes, 80)) + 0.3
    labels, truth = np.arange(500) % classes, np.arange(4000) % classes
    features, new = (centres[each] + rng.normal(size=(len(each), 80)) for each in (labels, truth))
    (means, inverse), counts = fitted(features, labels, 500), np.bincount(labels)
    scores = confidence.left_out_scores(features, labels, means, counts, inverse.__matmul__)
    calibration = confidence.calibrated(scores, features, labels, means, counts)
    scores = new @ inverse @ means.T - np.sum(means @ inverse * means, 1) / 2
    found = calibration.apply(tf.constant(scores, tf.float32), tf.constant(new, tf.float32))
    right = scores.argmax(1) == truth
    assert 0.3 < right.mean() < 0.95
    assert calibration_error(np.max(found["probabilities"], 1), right) < 0.06
    assert 0.91 < np.mean(found["known"]) < 0.98


def test_the_calibration_error_of_two_bins():
    probability, right = np.array([0.9, 0.9, 0.5, 0.5]), np.array([True, False, True, True])
    assert calibration_error(probability, right) == pytest.approx((0.4 + 0.5) / 2)
