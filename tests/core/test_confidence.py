import tracemalloc

import numpy as np
import pytest

from gps_keras.core.calibrating import calibrate_on_exemplars
from gps_keras.core.confidence import LinearClassifier
from gps_keras.core.metrics import calibration_error
from gps_keras.core.scorecard import scorecards
from gps_keras.gps.ncm import NCMReadout
from gps_keras.lda.solution import LDA, Shrinkage
from gps_keras.utils.arrays import NEVER, unit_rows


def classifier(features, labels, cosine, classes=None):
    lda = LDA(Shrinkage(0.1, 0, (features.shape[1],)), features, labels, None, cosine)
    return lda.classifier(classes or labels.max() + 1, np.arange(len(labels)))


def draw(centres, counts, spread, seed):
    labels = np.repeat(np.arange(len(centres)), counts)
    noise = np.random.default_rng(seed).normal(0, spread, (len(labels), centres.shape[1]))
    return centres[labels] + noise, labels


@pytest.mark.parametrize("cosine", [False, True])
@pytest.mark.parametrize(("classes", "spread"), [(2, 0.2), (100, 0.45)])
def test_it_holds_on_new_rows_where_the_fitted_ones_mislead(classes, spread, cosine):
    rng = np.random.default_rng(0)
    centres = spread * rng.normal(size=(classes, 80)) + 0.3
    labels, truth = np.arange(500) % classes, np.arange(4000) % classes
    features, new = (centres[each] + rng.normal(size=(len(each), 80)) for each in (labels, truth))
    fitted = classifier(features, labels, cosine)
    found = fitted.answer(new)
    right = found["scores"].argmax(1) == truth
    assert 0.3 < right.mean() < 0.95
    assert calibration_error(np.max(found["probabilities"], 1), right) < 0.06
    assert 0.91 < np.mean(found["known"]) < 0.98
    assert not fitted.calibration.doubt


@pytest.mark.parametrize("cosine", [False, True])
@pytest.mark.parametrize("counts", [[1] * 10, [2] + [1] * 9, [2] * 3, [30, 1, 1]])
@pytest.mark.parametrize("size", [8, 3000])
@pytest.mark.parametrize("taught_spread", [0, 1e-4, 0.2])
def test_very_few_or_identical_rows_give_usable_answers_and_a_doubt(
    counts, size, taught_spread, cosine
):
    centres = np.random.default_rng(0).normal(size=(len(counts), size))
    fitted = classifier(*draw(centres, counts, taught_spread, 1), cosine, classes=len(counts) + 1)
    new, truth = draw(centres, 20, 0.2, 2)
    found = fitted.answer(new)
    assert np.mean(found["scores"].argmax(1) == truth) > 0.95
    assert found["scores"].max(1).min() > float(np.finfo("float16").min) > NEVER
    assert np.abs([*fitted.kernel.ravel(), *fitted.bias[:-1]]).max() < np.finfo("float16").max
    assert found["probabilities"].max(1).mean() > 0.5
    assert found["known"].mean() > 0.9
    assert "too few images to calibrate" in fitted.calibration.doubt


def test_many_exemplars_calibrate_and_score_with_no_matrix_of_them_by_the_classes():
    centres = np.random.default_rng(0).normal(size=(1000, 16))
    (features, labels), (new, truth) = (draw(centres, 24, 0.6, seed) for seed in (1, 2))
    features, new = (unit_rows(each).astype(np.float32) for each in (features, new))
    (readout := NCMReadout()).fit(features, labels, len(centres))
    names = np.arange(len(centres)).astype(str)
    tracemalloc.start()
    try:
        calibration = calibrate_on_exemplars(readout, (features[None], labels), 16)
        fitted = LinearClassifier(readout.kernel.numpy(), readout.bias.numpy(), calibration)
        [card] = scorecards([(list(names), fitted)], [new], names[truth], None)
        assert tracemalloc.get_traced_memory()[1] < 4 * len(labels) * len(centres)
    finally:
        tracemalloc.stop()
    figures = card.figures()
    assert figures["images"] == len(new) and 0.3 < figures["accuracy"] < 0.95
    assert figures["calibration_error"] < 0.06 and 0.91 < figures["accepted"] < 0.98


def test_the_calibration_error_of_two_bins():
    probability, right = np.array([0.9, 0.9, 0.5, 0.5]), np.array([True, False, True, True])
    assert calibration_error(probability, right) == pytest.approx((0.4 + 0.5) / 2)
