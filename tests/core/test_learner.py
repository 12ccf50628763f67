import subprocess
import sys

import keras
import numpy as np
import pytest

from gps_keras import InputError
from tests.helpers import compiled, patterned, small_gps, small_gps_plus, stream

pytestmark = pytest.mark.optimised_graphs

QUIET = {"verbose": 0, "shuffle": False}


def trained(make, **kwargs):
    learner = make(class_names=["a", "b"], **kwargs)
    optimizer = getattr(learner, "default_optimizer", lambda: keras.optimizers.SGD(0.01, 0.5))()
    learner.compile(optimizer=optimizer)
    learner.fit(stream([0, 1] * 12), **QUIET)
    return learner


@pytest.mark.parametrize("make", [small_gps, small_gps_plus])
def test_a_loaded_learner_goes_on_exactly_as_the_original(make, tmp_path):
    original = trained(make)
    original.save(tmp_path / "model.keras")
    loaded = keras.saving.load_model(tmp_path / "model.keras")
    labels = np.arange(40) % 4
    images = patterned(labels, seed=1)
    np.testing.assert_array_equal(loaded(images), original(images))
    for learner in (original, loaded):
        assert learner.add_classes(["c", "a", "d"]) == [2, 0, 3]
        learner.fit(stream([2, 3] * 12), **QUIET)
    np.testing.assert_array_equal(loaded(images), original(images))
    assert loaded.class_names == ["a", "b", "c", "d"]
    accuracy = np.mean(loaded.predict(images, verbose=0).argmax(1) == labels)
    assert loaded.evaluate(images, labels, verbose=0) == pytest.approx(accuracy)
    assert accuracy > 0.7


def test_importing_the_package_is_enough_to_load_and_changes_no_environment(tmp_path):
    small_gps_plus().save(tmp_path / "model.keras")
    script = (
        "import os, sys, gps_keras, keras\n"
        "assert type(keras.saving.load_model(sys.argv[1])) is gps_keras.GPSPlus\n"
        "assert 'TF_FORCE_GPU_ALLOW_GROWTH' not in os.environ"
    )
    result = subprocess.run([sys.executable, "-c", script, tmp_path / "model.keras"])
    assert result.returncode == 0


def test_the_class_count_grows_without_losing_anything():
    learner = trained(small_gps_plus, max_classes=2)
    with pytest.raises(InputError, match="with_max_classes"):
        learner.fit(stream([2] * 4), **QUIET)
    grown = learner.with_max_classes(5)
    for each in (learner, grown):
        each.fit(stream([1, 0] * 4), **QUIET)
    images = patterned([0, 1, 4])
    np.testing.assert_allclose(grown(images), learner(images), rtol=1e-4)
    grown.fit(stream([4] * 12), **QUIET)
    assert grown.predict(images, verbose=0).argmax(1).tolist() == [0, 1, 4]
    assert grown.class_names == ["a", "b", "2", "3", "4"]


def test_unnamed_labels_keep_distinct_names_even_with_no_exemplar_left():
    learner = small_gps(budget=1, factor=1, class_names=["2"])
    labels = np.array([2] + [0] * 200)
    learner.memory.add(patterned(labels), labels)
    assert learner.memory.labels.numpy().tolist() == [0]
    assert learner.add_classes(["new", "2"]) == [3, 0]
    assert learner.class_names == ["2", "1", "2_", "new"]


def test_inference_batches_do_not_grow_with_the_factor():
    sizes = [small_gps_plus((64, 64, 3), factor=f).inference_batch_size for f in (1, 8)]
    assert sizes == [32, 32]


def test_bad_batches_are_refused_before_anything_changes():
    learner, labels = compiled(small_gps()), np.array([0, 1, 0, 1])
    images, before = patterned(labels), learner.get_weights()
    with pytest.raises(InputError, match="no images yet"):
        learner.predict(images)
    for x, y, cause in [
        (images / 255, labels, "from 0 to 255"),
        (images - 128.0, labels, "from 0 to 255"),
        (images * np.nan, labels, "from 0 to 255"),
        (images * 1.0, labels - 1, "Labels must be from 0"),
        (images[:, :6], labels, "Resize and batch"),
        (images, np.eye(2)[labels], "one integer an image"),
        (images, None, r"\(images, labels\)"),
    ]:
        with pytest.raises(InputError, match=cause):
            learner.fit(x, y, **QUIET)
    assert all(map(np.array_equal, before, learner.get_weights()))
    learner.fit(images * 1.0, labels[:, None], **QUIET)
    assert learner.memory.exemplars == 4


def test_a_newer_format_is_refused():
    learner = small_gps()
    with pytest.raises(InputError, match="format version 99"):
        type(learner).from_config({**learner.get_config(), "format_version": 99})


def test_several_steps_an_execution_learn_the_same_and_hide_no_bad_batch():
    single, fused = compiled(small_gps_plus()), small_gps_plus()
    fused.compile(optimizer=keras.optimizers.SGD(0.05), steps_per_execution=3)
    for learner in (single, fused):
        learner.fit(stream([0, 1] * 10), **QUIET)
    for ours, theirs in zip(fused.get_weights(), single.get_weights(), strict=True):
        np.testing.assert_allclose(ours, theirs, atol=1e-5)
    with pytest.raises(InputError, match="Labels must be"):
        fused.fit(stream([99] + [0] * 11), **QUIET)
