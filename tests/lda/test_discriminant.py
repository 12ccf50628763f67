import numpy as np
import pytest

from gps_keras.lda.discriminant import Discriminant


def by_the_book(features, labels, ridge, total):
    """The class means, and the inverse of the shrunk covariance."""
    means = np.stack([features[labels == c].mean(0) for c in range(labels.max() + 1)])
    offsets = features - means[labels]
    return means, np.linalg.inv(offsets.T @ offsets / total + np.diag(ridge))


def distances(row, means, inverse):
    return np.sum((row - means) @ inverse * (row - means), 1)


@pytest.mark.parametrize("given", ["fewer rows than features", "more rows", "the scatter"])
@pytest.mark.parametrize("seed", range(3))
def test_scores_and_left_out_scores_equal_fitting_again(given, seed):
    rng, size = np.random.default_rng(seed), 5 if given == "more rows" else 30
    labels = np.repeat([0, 1, 2, 3], [2, 6, 9, 3])
    groups = np.array([0, 1, 2, 2, 3, 3, 3, -1, 4, 4, 5, 6, 7, 7, 7, 7, 8, 9, 9, 9])
    order = rng.permutation(20)
    labels, groups = labels[order], groups[order]
    features, ridge = rng.normal(size=(20, size)) + 3, rng.uniform(0.05, 0.5, size)
    (means, inverse), counts = by_the_book(features, labels, ridge, 20), np.bincount(labels)
    residuals = features - means[labels]
    scatter = residuals.T @ residuals if given == "the scatter" else None
    solved = Discriminant(means, residuals, ridge, 20, scatter)

    scores = features @ solved.kernel + solved.bias
    expected = -np.stack([distances(row, means, inverse) for row in features]) / 2
    np.testing.assert_allclose(scores - scores[:, :1], expected - expected[:, :1], atol=1e-3)

    chunks = solved.left_out_scores(groups, labels, counts)
    rows, scores = map(np.concatenate, zip(*chunks, strict=True))
    assert set(rows) == set(np.flatnonzero((groups >= 0) & (labels != 3)))
    for row, found in zip(rows, scores, strict=True):
        rest, own = groups != groups[row], labels[row]
        expected = distances(features[row], *by_the_book(features[rest], labels[rest], ridge, 20))
        # A new row's expected distance from a mean of n rows grows as 1 + 1/n.
        expected[own] *= (1 + 1 / counts[own]) / (1 + 1 / np.sum(labels[rest] == own))
        np.testing.assert_allclose(found, -expected / 2)
