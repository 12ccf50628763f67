"""What a release stored must open in every later one. Never rewrite a sample to pass these."""

import json
import shutil
import warnings
from pathlib import Path

import keras
import numpy as np
import pytest
import tensorflow as tf

from gps_keras import ImageClassifier
from gps_keras.experiments.runs.config import RunConfig
from gps_keras.experiments.runs.datasets import load_test_data
from gps_keras.experiments.runs.plan import make_plan
from gps_keras.experiments.runs.run import run
from gps_keras.storage import run_folder
from gps_keras.storage.origin import Origin
from gps_keras.utils.text import digest
from tests.helpers import load_learner, patterned, write_classes
from tests.released.small import frozen_settings, settings, swap_the_resnet, weights_layout

SAMPLES = sorted(Path(__file__).parent.glob("format*"))
METHODS = [
    pytest.param(entry, id=f"{sample.name}-{entry['method']}")
    for sample in SAMPLES
    for entry in map(json.loads, (sample / "methods.jsonl").read_text().splitlines())
]


@pytest.fixture(params=SAMPLES, ids=lambda path: path.name)
def sample(request, tmp_path, monkeypatch):
    monkeypatch.chdir(shutil.copytree(request.param, tmp_path / "sample"))
    return np.load("expected.npz")


def test_the_current_format_has_a_sample():
    assert SAMPLES[-1].name == f"format{run_folder.FORMAT_VERSION}"


def test_the_model_and_the_export_give_the_scores_they_gave(sample):
    images = sample["images"]
    learner = load_learner(Path("run/model.keras"))
    served = tf.saved_model.load("run/saved_model").signatures["serving_default"](images=images)
    np.testing.assert_allclose(served["scores"], sample["scores"], atol=1e-3)
    np.testing.assert_allclose(learner.predict_on_batch(images), sample["scores"], atol=1e-3)
    assert [label.decode() for label in served["label"].numpy()] == list("abcd") * 3
    # Fitting the read-out again decodes the stored memory. It is skipped while the checksum holds.
    learner.readout.kernel.assign(tf.zeros_like(learner.readout.kernel))
    learner.readout.fitted_to = None
    learner.update_readout()
    np.testing.assert_allclose(learner.predict_on_batch(images), sample["scores"], atol=0.02)


def test_the_finished_run_is_recognised(sample):
    stored = json.loads(Path("run/results.json").read_text())
    assert run(settings("gps_plus", "run")) == stored


def test_the_default_folder_keeps_its_name(sample):
    identity = json.loads(Path("unfinished/run.json").read_text())["identity"]
    assert make_plan(settings("gps", None)).folder.name.endswith(digest(identity))


def test_the_run_continues_with_a_new_class(sample):
    write_classes(Path("new"), {"e": 5})
    results = run(RunConfig("new", continue_from="run", output_dir="later"))
    assert results["classes"] == [*run_folder.read_results(Path("run"))["classes"], "e"]
    learner = load_learner(Path("later/model.keras"))
    guesses = learner.predict_on_batch(patterned([0, 1, 2, 3, 5], seed=7)).argmax(1)
    assert [learner.class_names[guess] for guess in guesses] == list("abcde")


def test_training_images_are_left_out_of_a_test_or_else_warned_of(sample):
    shutil.unpack_archive("photos.zip", "copy")
    shutil.copytree("copy/test/a", "copy/train/e")
    _, rows, [note] = load_test_data(
        RunConfig("copy/train", image_size=8), Origin.of_run(Path("run"))
    )
    if run_folder.read_results(Path("run"))["format_version"] == 1:
        assert (len(rows), "would pass for new" in note) == (54, True)
    else:
        assert (len(rows), "Left out 48 images" in note) == (6, True)


def test_the_checkpoint_resumes(sample, monkeypatch, capsys):
    swap_the_resnet(monkeypatch)
    run(settings("gps", "unfinished"))
    assert "Resuming at task 2, step 4" in capsys.readouterr().out
    assert load_learner(Path("unfinished/model.keras")).memory.seen.numpy() == 48


@pytest.mark.parametrize("sample", SAMPLES[1:], indirect=True, ids=lambda path: path.name)
def test_a_frozen_run_resumes_to_the_stored_model_and_continues(sample, capsys):
    run(frozen_settings("frozen_unfinished"))
    assert "Resuming at task 2, step 4" in capsys.readouterr().out
    stored, resumed = (
        load_learner(Path(name, "model.keras")).predict_on_batch(sample["images"])
        for name in ("frozen", "frozen_unfinished")
    )
    np.testing.assert_allclose(resumed, stored, atol=0.01 * np.abs(stored).max())
    write_classes(Path("new"), {"e": 5})
    later = RunConfig("new", continue_from="frozen", test_dataset="photos.zip", output_dir="later")
    results = run(later)
    assert results["average_end_accuracy"] == results["earlier_classes"]["after"] == 1


@pytest.mark.filterwarnings("ignore:.*has no learnt.npz")
def test_a_run_becomes_a_model_that_goes_on_learning(sample):
    model = ImageClassifier.load("run")
    model.learn(patterned([5] * 12), "e")
    model.rename("a", "z")
    model.save("taught")
    guesses = ImageClassifier.load("taught").predict(patterned([0, 1, 2, 3, 5], seed=7))
    assert [guess.label for guess in guesses] == list("zbcde")


@pytest.mark.parametrize("sample", SAMPLES[1:], indirect=True, ids=lambda path: path.name)
@pytest.mark.filterwarnings("ignore:Skipped 40 images that version 0.1 learnt")
def test_a_frozen_run_becomes_a_model_that_knows_its_images(sample):
    expected = load_learner(Path("frozen")).predict_on_batch(sample["images"])
    (model := ImageClassifier.load("frozen")).save("taught")
    found = ImageClassifier.load("taught").learner.predict_on_batch(sample["images"])
    np.testing.assert_allclose(found, expected, atol=0.01 * np.abs(expected).max())
    lesson = model.learn("photos.zip")
    assert (lesson.learned, lesson.skipped, lesson.estimate.images) == (0, 48, 8)
    assert model.classes == dict.fromkeys("abcd", 12)


@pytest.mark.parametrize("sample", SAMPLES[2:3], indirect=True, ids=lambda path: path.name)
def test_an_older_model_takes_the_cosine_rule_at_its_next_change(sample):
    def top_score(model):
        return max(max(each.scores.values()) for each in model.predict(sample["images"]))

    model, twin = (ImageClassifier.load("frozen_model") for _ in range(2))
    before = top_score(model)
    model.learn("photos.zip")
    model.save("copy")
    model = ImageClassifier.load("copy")
    assert top_score(model) == before > 10
    with pytest.warns(UserWarning, match="fair to small classes"):
        model.rename("a", "z")
    model.save("copy")
    model = ImageClassifier.load("copy")
    with warnings.catch_warnings(action="error"):
        model.rename("z", "a")
    assert top_score(model) == pytest.approx(1, abs=0.5)
    assert (top_score(twin), twin.learner.cosine, model.learner.cosine) == (before, False, True)


@pytest.mark.parametrize("sample", SAMPLES[1:], indirect=True, ids=lambda path: path.name)
def test_a_learner_keeps_the_rule_that_it_was_stored_with(sample):
    learner = load_learner(Path("frozen"))
    stored = json.loads(Path("frozen/results.json").read_text())
    assert learner.cosine == (stored["format_version"] > 3)
    expected = learner.predict_on_batch(sample["images"])
    learner.save("again.keras")
    learner.save_checkpoint(Path("checkpoint.h5"))
    (resumed := type(learner).from_config(learner.get_config())).load_checkpoint("checkpoint.h5")
    for each in (load_learner(Path("again.keras")), resumed, learner.with_max_classes(300)):
        each.readout.fitted_to = None
        np.testing.assert_allclose(each.predict_on_batch(sample["images"]), expected, 1e-3, 1e-3)


@pytest.mark.parametrize("sample", SAMPLES[2:], indirect=True, ids=lambda path: path.name)
@pytest.mark.parametrize("name", ["frozen_model", "replay_model"])
def test_a_model_folder_answers_as_it_did_and_goes_on(sample, name):
    model = ImageClassifier.load(name)
    found = [list(each.probabilities.values()) for each in model.predict(sample["images"])]
    np.testing.assert_allclose(found, sample[name], atol=1e-3)
    assert model.learn("photos.zip").skipped == 48
    model.learn(patterned([5] * 12), "e")
    guesses = model.learner.predict_on_batch(patterned([0, 1, 2, 3, 5], seed=7)).argmax(1)
    assert guesses.tolist() == [0, 1, 2, 3, 4]


@pytest.mark.parametrize("entry", METHODS)
def test_each_methods_stored_config_builds_the_variables_that_its_files_hold(entry, tmp_path):
    learner = keras.saving.deserialize_keras_object(entry["config"])
    version = entry["config"]["config"]["format_version"]
    added_since = ["layers/seen_classes", "layers/calibration_sample"] * (version == 1)
    for name in ("names", "tasks", "arrivals", "draws", "cosine") * (version < 4):
        added_since.append(f"vars/{name}")
    if not learner.frozen:
        learner.memory.class_count.assign(3)
    had_buffer = learner.frozen and "memory" in entry["config"]["config"]
    assert weights_layout(learner, tmp_path, added_since, had_buffer) == entry["layout"]
    learner.load_weights(tmp_path / "layout.weights.h5")
    if version == 1 and hasattr(learner, "seen_classes"):
        assert learner.seen_classes.marks.numpy().tolist() == [1, 1, 1, 0]
