import collections
import copy

import numpy as np
import pytest

from gps_keras import ImageClassifier
from gps_keras.classifier import statistics
from tests.classifier.pets import assert_alike, model_in, parts, picture, pictures, scores

pytestmark = pytest.mark.filterwarnings("ignore:There are too few images")


@pytest.fixture(scope="module")
def blank():
    """Mirror images halve the noise of these few features."""
    model = ImageClassifier(encoder="patches", image_size=16, filters=3, flip=True)
    return lambda: copy.copy(model)


def burst(kind, number, frames):
    noise = np.random.default_rng(number).integers(0, 2, (frames, 16, 16, 3), np.uint8)
    return list(picture(kind, number) + noise)


def test_a_small_class_is_not_swallowed_by_a_large_one(blank):
    (model := blank()).learn(parts("good", 100) + parts("crack", 5), ["good"] * 100 + ["crack"] * 5)
    for name in model.classes:
        assert np.mean([x.label == name for x in model.predict(parts(name, 100, seed=1))]) > 0.65


@pytest.mark.parametrize("most_vectors", [5000, 45])
def test_a_burst_counts_as_one_photo(blank, monkeypatch, most_vectors):
    monkeypatch.setattr(statistics, "MOST_VECTORS", most_vectors)

    def taught(foxes):
        images = pictures("cat", range(20)) + pictures("dog", range(20))
        (model := blank()).learn(images + foxes, ["cat"] * 20 + ["dog"] * 20 + ["fox"] * len(foxes))
        return model

    frames = burst("fox", 0, 12)
    one, many = taught(frames[:1]), taught(frames)
    assert many.classes["fox"] == 12
    np.testing.assert_allclose(scores(many), scores(one), atol=0.01)
    assert model_in(many)._lda.discriminant._counts.tolist() == [20, 20, 1]
    assert_alike(many, taught(frames[::-1]))
    estimate = taught(frames[:6] + burst("fox", 1, 6)).estimate()["classes"]["fox"]
    assert (estimate["images"], estimate["recall"]) == (12, 1)


def test_with_one_burst_per_class_all_frames_count(blank):
    (model := blank()).learn(burst("cat", 0, 9) + burst("dog", 0, 4), ["cat"] * 9 + ["dog"] * 4)
    assert model_in(model)._lda.discriminant._counts.tolist() == [9, 4]


def test_a_photo_is_no_suspect_because_its_class_is_small(blank):
    missed, suspects = collections.Counter(), collections.Counter()
    for seed in range(6):
        images = parts("good", 40, seed) + parts("crack", 2, seed)
        lesson = blank().learn(images, ["good"] * 40 + ["crack"] * 2)
        missed.update({x: y.images * (1 - y.recall) for x, y in lesson.estimate.classes.items()})
        suspects.update(each.label for each in lesson.suspects)
    assert missed["crack"] >= 3 and suspects["crack"] <= 1
    # The small class also takes photos of the large one by chance.
    assert suspects["good"] < 0.6 * missed["good"]


def test_a_wrong_photo_in_a_small_class_is_a_suspect(blank):
    images = pictures("cat", range(21)) + pictures("fox", range(3))
    lesson = blank().learn(images, ["cat"] * 20 + ["fox"] * 4)
    assert lesson.suspects == [("images[20]", "fox", "cat")]
