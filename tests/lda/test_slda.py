import keras
import numpy as np
import pytest
from sklearn.discriminant_analysis import LinearDiscriminantAnalysis

from gps_keras import SLDA, InputError, NCMCallback, SLDAPlus
from gps_keras.encoders.backbones import Backbone
from gps_keras.encoders.patches import PatchBank
from tests.helpers import SHAPE, noise, patterned, small_backbone

RNG = np.random.default_rng(0)
TEST = patterned(np.arange(12) % 4, seed=9)


def on_pixels(**kwargs):
    """Nine features, an odd number, which the test can work out for itself."""
    corner = keras.layers.Cropping2D(((0, 7), (0, 5)))
    return SLDA(keras.Sequential([corner, keras.layers.Flatten()]), SHAPE, max_classes=4, **kwargs)


def pixels(images):
    return images[:, 0, :3].reshape(len(images), -1) / 255


def plus(**kwargs):
    encoder = Backbone(small_backbone(), 16, [1.0] * 3, [0.0] * 3)
    return SLDAPlus(encoder, SHAPE, max_classes=4, patch_filters=4, calibration_size=14, **kwargs)


def taught(learner, images, labels, batch_size=7):
    learner.fit(images, labels, batch_size=batch_size, shuffle=False, verbose=0)
    return learner


@pytest.mark.parametrize("counts", [(9, 9, 9, 9), (600, 2, 5, 3)], ids=["even", "one far larger"])
def test_it_equals_scikit_learns_lda_with_equal_priors(counts):
    labels = RNG.permutation(np.repeat(range(4), counts))
    images = patterned(labels)
    learner = taught(on_pixels(shrinkage=0.25), images, labels, 50)
    # Its shrinkage of 0.2 gives 0.8 of our covariance.
    reference = LinearDiscriminantAnalysis("lsqr", 0.2).fit(pixels(images), labels)
    expected = 0.8 * (reference.decision_function(pixels(TEST)) - np.log(reference.priors_))
    scores = learner.predict(TEST, verbose=0)
    np.testing.assert_allclose(scores - scores[:, :1], expected - expected[:, :1], 1e-4, 2e-3)


@pytest.mark.parametrize("make", [on_pixels, plus])
def test_no_order_split_growth_or_reloading_changes_it(make, tmp_path):
    labels = np.arange(60) % 4
    images, order = patterned(labels), np.argsort(labels, kind="stable")[::-1]
    whole = taught(make(), images, labels, 60)
    parts = taught(make(), images[order[:20]], labels[order[:20]])
    parts.save(tmp_path / "model.keras")
    parts = keras.saving.load_model(tmp_path / "model.keras").with_max_classes(6)
    parts.fit(images[order[20:]], labels[order[20:]], batch_size=9, epochs=2, verbose=0)
    expected = whole.predict_on_batch(TEST)
    np.testing.assert_allclose(parts(TEST), expected, atol=1e-4 * np.abs(expected).max())
    assert np.mean(expected.argmax(1) == np.arange(12) % 4) > 0.8
    ours, theirs = parts.classifier().calibration, whole.classifier().calibration
    assert ours.threshold == pytest.approx(theirs.threshold, rel=0.02)
    assert ours.temperature == pytest.approx(theirs.temperature, rel=0.03)


@pytest.mark.parametrize("make", [on_pixels, plus])
def test_one_image_a_class(make):
    learner = taught(make(), patterned([3, 1, 0]), np.array([3, 1, 0]))
    scores = learner.predict_on_batch(patterned([3, 1, 0]))
    assert scores.argmax(1).tolist() == [3, 1, 0]
    assert (scores[:, 2] == -1e9).all()
    assert 0 < learner.classifier().calibration.threshold < 2


def test_a_mirror_is_used_only_if_asked_for_and_allowed():
    labels = np.arange(20) % 2
    for settings, symmetric in (({"mirror": True}, True), ({"mirror": True, "flip": False}, False)):
        learner = taught(on_pixels(**settings), patterned(labels), labels)
        assert np.allclose(learner(TEST), learner(TEST[:, :, ::-1])) == symmetric


def test_other_weights_in_the_encoder_are_noticed():
    learner = taught(plus(), patterned([0, 1] * 3), np.array([0, 1] * 3))
    learner.encoder.set_weights([1.01 * weight for weight in learner.encoder.get_weights()])
    with pytest.raises(InputError, match="encoder's weights have changed"):
        learner(TEST)


def test_the_callback_takes_a_test_sets_features_once(monkeypatch):
    learner, rows = on_pixels(), []
    features = learner.features_on_batch
    monkeypatch.setattr(SLDA, "features_on_batch", lambda _, x: rows.append(len(x)) or features(x))
    tasks = [(patterned(labels), labels) for labels in (np.arange(10) % 2, np.arange(10) % 2 + 2)]
    ncm = NCMCallback(tasks)
    for task in tasks:
        learner.fit(*task, callbacks=[ncm], verbose=0)
    assert (sum(rows), ncm.accuracy_matrix[1]) == (20, [1, 1])


def test_a_patch_bank_comes_from_the_first_batch_alone():
    first, banks = noise(6, *SHAPE), []
    for seed in (1, 2):
        learner = SLDAPlus(PatchBank(4), SHAPE, max_classes=4)
        images = np.concatenate([first, noise(6, *SHAPE, seed=seed)])
        test = NCMCallback([(noise(4, *SHAPE, seed=seed + 2), np.arange(4) % 2)])
        learner.fit(images, np.arange(12) % 2, 6, shuffle=False, callbacks=[test], verbose=0)
        taught(learner, noise(6, *SHAPE, seed=seed + 4), np.arange(6) % 2 + 2)
        assert learner.statistics.counts.numpy().tolist() == [6, 6, 3, 3]
        banks.append(learner.encoder.get_weights())
    alone = PatchBank(4)
    alone.build((None, *SHAPE))
    assert not np.allclose(alone.kernel, banks[0][0])
    alone.adapt(first / 255)
    for bank in banks:
        assert all(map(np.array_equal, bank, alone.get_weights()))


@pytest.mark.parametrize(("count", "shrinkage"), [(8, 2.1), (36, 0.1 + 2 / 16)])
def test_shrinkage_for_few_images_falls_with_the_square_of_their_number(count, shrinkage):
    labels = np.arange(count) % 4
    falling = taught(on_pixels(few_image_shrinkage=2), patterned(labels), labels)
    fixed = taught(on_pixels(shrinkage=shrinkage), patterned(labels), labels)
    np.testing.assert_allclose(falling(TEST), fixed(TEST), 1e-4, 1e-4)


def test_the_patch_bank_tells_textures_apart_and_is_at_chance_with_shuffled_labels():
    generator, labels = np.random.default_rng(0), np.arange(600) % 4
    periods, phases = 3 + labels[:, None, None], generator.uniform(0, 7, (600, 1, 1))
    stripes = 128 + 60 * np.sin(2 * np.pi * np.arange(32) / periods + phases)
    images = (stripes[..., None] + generator.normal(0, 15, (600, 32, 32, 3))).clip(0, 255)
    right = []
    for taught_as in (labels[:200], generator.permutation(labels[:200])):
        learner = SLDAPlus(PatchBank(8), (32, 32, 3), max_classes=4, shrinkage=0.002)
        taught(learner, images[:200], taught_as, 100)
        right.append(np.sum(learner.predict_on_batch(images[200:]).argmax(1) == labels[200:]))
    # Test images of a class are alike, so their errors are not independent.
    assert right[0] == 400 and right[1] < 180
