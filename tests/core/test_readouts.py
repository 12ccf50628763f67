import numpy as np
import tensorflow as tf
from scipy import stats
from scipy.spatial.distance import cdist

from gps_keras.gps.ncm import NCMReadout
from gps_keras.gps_plus.learner import LDAReadout

RANDOM = np.random.default_rng(0)
PRESENT = np.array([0, 1, 3])
LABELS = np.repeat(PRESENT, [9, 2, 14])
FEATURES = (RANDOM.normal(size=(25, 4)) + RANDOM.normal(size=(4, 4))[LABELS]).astype(np.float32)
QUERIES = RANDOM.normal(size=(200, 4)).astype(np.float32)


def test_ncm_picks_the_nearest_unit_mean_and_never_a_class_without_exemplars():
    def unit(vectors):
        return vectors / np.linalg.norm(vectors, axis=-1, keepdims=True)

    readout = NCMReadout()
    readout.fit(readout.features([tf.constant(FEATURES)]).numpy(), LABELS, classes=5)
    means = [unit(unit(FEATURES[c == LABELS]).mean(0)) for c in PRESENT]
    guesses = np.argmax(readout(readout.features([tf.constant(QUERIES)])), 1)
    np.testing.assert_array_equal(guesses, PRESENT[cdist(unit(QUERIES), means).argmin(1)])


def test_lda_scores_are_gaussian_log_densities_up_to_a_shift():
    readout = LDAReadout(shrinkage=0.5)
    readout.fit(FEATURES, LABELS, classes=4)
    groups = [FEATURES[c == LABELS] for c in PRESENT]
    covariance = sum(len(group) * np.cov(group.T, bias=True) for group in groups) / 25
    covariance += 0.5 * np.trace(covariance) / 4 * np.eye(4)
    densities = [stats.multivariate_normal(g.mean(0), covariance).logpdf(QUERIES) for g in groups]
    shift = readout(QUERIES).numpy()[:, PRESENT] - np.transpose(densities)
    assert np.ptp(shift, axis=1).max() < 1e-4


def test_lda_copes_with_one_exemplar_a_class():
    readout = LDAReadout()
    readout.fit(FEATURES[:3], np.arange(3), classes=3)
    np.testing.assert_array_equal(np.argmax(readout(FEATURES[:3]), 1), [0, 1, 2])
