import json

import numpy as np
import pytest
from sklearn import metrics

from gps_keras.classifier.estimate import Estimate, LeftOut
from gps_keras.storage.record import Record
from tests.classifier.pets import pictures

pytestmark = pytest.mark.filterwarnings("ignore:There are too few images")


def estimate_of(classes, truth, guesses):
    rows = Record.of_hashes(np.arange(len(truth), dtype=np.uint64), truth)
    return Estimate.of(classes, LeftOut(rows, len(truth), guesses, guesses, np.zeros(len(truth))))


@pytest.mark.parametrize("stands_for", [(1, 1, 1), (7, 1, 2)])
def test_the_figures_are_those_of_scikit_learn(stands_for):
    random, truth = np.random.default_rng(0), np.repeat([0, 1, 2], [40, 9, 15])
    guesses = np.where(random.random(64) < np.take([0.1, 0.7, 0.3], truth), (truth + 1) % 3, truth)
    counts = (np.bincount(truth) * stands_for).tolist()
    found = estimate_of(dict(zip("abc", counts, strict=True)), truth, guesses)
    given = {"y_true": truth, "y_pred": guesses, "sample_weight": np.take(stands_for, truth)}
    precisions, recalls, *_ = metrics.precision_recall_fscore_support(**given)
    assert found.accuracy == pytest.approx(metrics.accuracy_score(**given))
    assert found.balanced_accuracy == pytest.approx(metrics.balanced_accuracy_score(**given))
    expected = np.transpose([counts, recalls, precisions])
    np.testing.assert_allclose([each[:3] for each in found.classes.values()], expected)
    weakest = [(name, each.taken_for) for name, each in found.weakest(2).items()]
    assert weakest == [("b", "c"), ("c", "a")]


def test_a_class_of_one_photo_has_no_figure(blank):
    model = blank()
    assert model.estimate()["accuracy"] is None
    images = pictures("cat", range(6)) + pictures("dog", range(6)) + pictures("fox", [0])
    model.learn(images, ["cat"] * 6 + ["dog"] * 6 + ["fox"])
    found = json.loads(json.dumps(model.estimate()))
    assert (found["images"], found["balanced_accuracy"]) == (12, 1)
    assert found["classes"]["cat"] == {"images": 6, "recall": 1, "precision": 1, "taken_for": None}
    assert (found["classes"]["fox"]["images"], found["classes"]["fox"]["recall"]) == (1, None)


def test_features_come_in_order_and_give_the_scores(blank):
    model, images = blank(), pictures("cat", range(3)) + pictures("dog", range(3))
    features = model.features(images + images[:1])
    model.learn(images, ["cat"] * 3 + ["dog"] * 3)
    np.testing.assert_array_equal(features[-1], features[0])
    scores = [list(each.scores.values()) for each in model.predict(images)]
    classifier = model.learner.classifier()
    np.testing.assert_allclose(features[:6] @ classifier.kernel + classifier.bias, scores, 1e-3)
