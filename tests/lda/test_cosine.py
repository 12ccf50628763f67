"""The rule of slda_plus, on Gaussian classes whose truth is known."""

import numpy as np
import pytest
from sklearn.metrics import roc_auc_score

from gps_keras.lda.moments import Moments
from gps_keras.lda.solution import LDA, Shrinkage

SIZE, TESTS = 400, 150


def lesson(counts, seed, apart=0.16, unlearnt=0, cosine=True, as_moments=False):
    """The answers for `TESTS` new rows of each class, and their labels."""
    rng, classes = np.random.default_rng(seed), len(counts) + unlearnt
    # All pairs of means are equally far apart, so no class is easier than another.
    centres = apart * np.sqrt(SIZE) * np.eye(classes, SIZE) + 0.5
    labels, truth = np.repeat(range(len(counts)), counts), np.repeat(range(classes), TESTS)
    rows, new = (centres[each] + rng.normal(size=(len(each), SIZE)) for each in (labels, truth))
    moments = Moments.empty(len(counts), SIZE).plus(rows, labels) if as_moments else None
    lda = LDA(Shrinkage(0.5, 0, (SIZE,)), rows, labels, moments, cosine)
    return lda.classifier(len(counts), np.arange(len(labels))).answer(new), truth


def by_class(figure, counts, **options):
    """The mean of `figure(answers, truth)` in each class, over ten lessons."""
    lessons = (lesson(counts, seed, **options) for seed in range(10))
    return np.mean([figure(*each).reshape(-1, TESTS).mean(1) for each in lessons], 0)


def right(found, truth):
    return found["scores"].argmax(1) == truth


@pytest.mark.parametrize(("counts", "apart"), [((5, 100), 0.2), ((3, 10, 40, 200), 0.27)])
def test_classes_of_unequal_size_have_equal_recalls(counts, apart):
    recalls = by_class(right, counts, apart=apart)
    assert 0.7 < recalls.mean() < 0.97
    assert np.ptp(recalls) < 0.1
    assert np.ptp(by_class(right, counts, apart=apart, cosine=False)) > 0.5


@pytest.mark.parametrize("counts", [(1, 4, 30), (2, 300, 300)])
def test_the_moments_give_the_answers_of_the_rows(counts):
    one, other = (lesson(counts, 0, as_moments=each)[0] for each in (False, True))
    for name in ("scores", "probabilities", "novelty"):
        np.testing.assert_allclose(one[name], other[name], atol=1e-3)


@pytest.mark.parametrize(("shrinkage", "dtype"), [(0.01, "float32"), (1e-4, "float64")])
def test_a_large_scatter_is_solved_in_float32_only_where_that_is_as_good(shrinkage, dtype):
    rng, size = np.random.default_rng(0), 1024
    labels = np.arange(1500) % 5
    rows = (rng.normal(size=(1500, size)) + rng.normal(0, 0.1, (5, size))[labels]).cumsum(1)
    rule, moments = Shrinkage(shrinkage, 0, (size,)), Moments.empty(5, size).plus(rows, labels)
    found, exact = (LDA(rule, rows, labels, each) for each in (moments, None))
    assert found.discriminant._inverse.factor.whitener.dtype == dtype
    groups = np.where(np.arange(1500) < 50, np.arange(1500), -1)
    [(_, scores)], [(_, expected)] = found.left_out(groups), exact.left_out(groups)
    np.testing.assert_allclose(scores, expected, atol=5e-3 * np.ptp(expected))


def test_single_changes_reuse_the_factorisation_and_answer_as_solving_afresh_does():
    rng, size = np.random.default_rng(0), 60
    labels = np.append(np.arange(4029) % 5, 5)
    rows = (rng.normal(size=(4030, size)) + rng.normal(0, 0.3, (6, size))[labels]).cumsum(1)
    rule, factors = Shrinkage(0.5, 0, (size,)), []
    moments = Moments.empty(6, size).plus(rows[:4000], labels[:4000])
    for end in range(4001, 4031):
        moments = moments.plus(rows[[end - 1]], labels[[end - 1]])
        if not end % 1000 % 3:
            moments = moments.minus(rows[[start := end % 1000 // 3 - 1]], labels[[start]])
        own = slice(end % 1000 // 3, end)
        found, exact = (LDA(rule, rows[own], labels[own], x, True) for x in (moments, None))
        factors.append(found.discriminant._inverse.factor)
        groups = np.where(np.arange(len(labels[own])) < 100, np.arange(len(labels[own])), -1)
        for scores in (
            lambda lda: lda.classifier(6, groups).answer(rows[:100])["scores"],  # noqa: B023
            lambda lda: next(lda.left_out(groups))[1],  # noqa: B023
        ):
            np.testing.assert_allclose(scores(found), scores(exact), atol=1e-3)
    assert 2 <= len(set(factors)) <= 8


def test_the_probabilities_hold_on_a_long_tail():
    counts = np.geomspace(60, 2, 8).astype(int)
    sure = by_class(lambda found, _: found["probabilities"].max(1), counts, apart=0.25).mean()
    assert 0.6 < sure < 0.9
    assert sure == pytest.approx(by_class(right, counts, apart=0.25).mean(), abs=0.05)


def test_a_small_class_is_known_and_an_unlearnt_one_is_not():
    def known(found, _):
        assert found["novelty"].min() >= 0
        return found["known"]

    counts, options = (1, 5, 40, 40, 40), {"apart": 0.5, "unlearnt": 1}
    *learnt, unlearnt = by_class(known, counts, **options)
    assert min(learnt) > 0.85 and unlearnt < 0.3
    assert by_class(known, counts, cosine=False, **options)[0] < 0.1


def test_the_scores_help_to_tell_an_unlearnt_class():
    def area(cosine):
        found, truth = lesson([40] * 4, 0, unlearnt=2, apart=0.2, cosine=cosine)
        return roc_auc_score(truth >= 4, found["novelty"])

    assert area(True) > area(False) + 0.03


def test_a_class_that_lies_between_two_others_is_found():
    rng, labels = np.random.default_rng(0), np.arange(300) % 3
    rows, new = rng.normal(size=(2, 300, 20)) + 15 * labels[:, None] * np.eye(20)[0]
    solved = LDA(Shrinkage(0.5, 0, (20,)), rows, labels, None, True).discriminant
    assert np.mean(np.argmax(new @ solved.kernel + solved.bias, 1) == labels) > 0.99
