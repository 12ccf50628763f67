import numpy as np
import pytest

from gps_keras.lda.cosine import CosineDiscriminant
from gps_keras.lda.discriminant import Discriminant
from gps_keras.lda.moments import Moments


def by_the_book(features, labels, ridge, total):
    """The class means, and the inverse of the shrunk covariance."""
    means = np.stack([features[labels == c].mean(0) for c in range(labels.max() + 1)])
    offsets = features - means[labels]
    return means, np.linalg.inv(offsets.T @ offsets / total + np.diag(ridge))


def by_distance(row, means, inverse):
    return -np.sum((row - means) @ inverse * (row - means), 1) / 2


def by_cosine(row, means, inverse, counts, t):
    """The formulas of docs/methods.md."""
    shares = counts / (counts + 1) / np.sum(counts / (counts + 1))
    centre, s = shares @ means, np.sum(shares**2 * t / counts)
    products, lengths = [], []
    for mean, w, n in zip(means, shares, counts, strict=True):
        products.append((row - centre) @ inverse @ (mean - centre) + w * t / n - s)
        length = (mean - centre) @ inverse @ (mean - centre)
        lengths.append(max(length - (1 - 2 * w) * t / n - s, length / 2))
    lift = 0.1 * np.mean(lengths)
    norms = np.sqrt(np.add(lengths, lift))
    return np.add(products, lift) / norms / norms.mean() + 0.15 * t / (
        t + counts * np.mean(lengths)
    )


@pytest.mark.parametrize("solver", [Discriminant, CosineDiscriminant])
@pytest.mark.parametrize("given", ["fewer rows than features", "more rows", "the scatter"])
@pytest.mark.parametrize("seed", range(3))
def test_scores_and_left_out_scores_equal_fitting_again(solver, given, seed):
    rng, size = np.random.default_rng(seed), 5 if given == "more rows" else 30
    labels = np.repeat([0, 1, 2, 3], [2, 6, 9, 3])
    groups = np.array([0, 1, 2, 2, 3, 3, 3, -1, 4, 4, 5, 6, 7, 7, 7, 7, 8, 9, 9, 9])
    order = rng.permutation(20)
    labels, groups = labels[order], groups[order]
    features = rng.normal(size=(20, size)) + 3 + 2 * rng.normal(size=(4, size))[labels]
    ridge, counts = rng.uniform(0.05, 0.5, size), np.bincount(labels)
    means, inverse = by_the_book(features, labels, ridge, 20)
    residuals = features - means[labels]
    moments = None
    if given == "the scatter":
        # All of it is pending, in float64, and three more rows have come and gone.
        gone = rng.normal(size=(3, size))
        packed = Moments.empty(4, size).packed
        moments = Moments(counts, means, packed, np.concatenate([residuals, gone]), gone)
    solved = solver(means, counts, residuals, ridge, moments)
    fitted = np.trace(residuals @ inverse @ residuals.T) / 20

    def fitted_on(rest, row):
        book, left = by_the_book(features[rest], labels[rest], ridge, 20), np.bincount(labels[rest])
        if solver is CosineDiscriminant:
            return by_cosine(row, *book, left, 20 * fitted / (20 - 4 - fitted))
        # A new row's expected distance from a mean of n rows grows as 1 + 1/n.
        return by_distance(row, *book) * (1 + 1 / counts) / (1 + 1 / left)

    scores = features @ solved.kernel + solved.bias
    expected = np.stack([fitted_on(labels >= 0, row) for row in features])
    np.testing.assert_allclose(scores - scores[:, :1], expected - expected[:, :1], atol=1e-3)

    rows, scores = map(np.concatenate, zip(*solved.left_out_scores(groups, labels), strict=True))
    assert set(rows) == set(np.flatnonzero((groups >= 0) & (labels != 3)))
    for row, found in zip(rows, scores, strict=True):
        np.testing.assert_allclose(found, fitted_on(groups != groups[row], features[row]))
