import dataclasses
import json
import shutil

import numpy as np
import pytest
from PIL import Image

from gps_keras import ImageClassifier
from gps_keras.data import load_dataset
from gps_keras.experiments.reports.run_report import write_run_report
from gps_keras.experiments.runs.config import RunConfig
from gps_keras.experiments.runs.datasets import load_test_data
from gps_keras.experiments.runs.plan import make_plan
from gps_keras.experiments.runs.results import score_test_split
from gps_keras.experiments.runs.run import run
from gps_keras.storage.learnt import read_record
from gps_keras.storage.origin import Origin
from gps_keras.utils.errors import InputError
from tests.helpers import load_learner, patterned, write_classes

SMALL = {"method": "slda", "encoder": "patches", "method_args": "filters=2"}


@pytest.fixture(scope="module")
def root(tmp_path_factory):
    """Run `two` continues run `one`. Each learnt 8 of a class's 10 images."""
    root = tmp_path_factory.mktemp("datasets")
    for name, classes in (("first", {"a": 0, "b": 1}), ("later", {"c": 2, "twin": 1})):
        shutil.move(write_classes(root / "made" / name, classes, train=10) / "train", root / name)
    for number, image in enumerate(patterned([1] * 10, seed=5)):
        Image.fromarray(image).save(root / f"later/twin/{number}.png")
    run(RunConfig(str(root / "first"), output_dir=str(root / "one"), **SMALL))
    earlier = {"continue_from": str(root / "one"), "test_dataset": str(root / "first")}
    run(RunConfig(str(root / "later"), output_dir=str(root / "two"), **earlier))
    return root


def scored(path, run):
    origin = Origin(run / "model.keras", {}, [], read_record(run), None)
    data, rows, notes = load_test_data(RunConfig(str(path), image_size=8), origin)
    return {image.tobytes() for image in data.test.images[rows]}, " ".join(notes)


def held_out(path):
    return {image.tobytes() for image in load_dataset(path).test.images}


def test_a_set_that_was_learnt_gives_its_held_out_images(root):
    left_out = "Left out 16 images that the model was trained on."
    assert scored(root / "first", root / "two") == (held_out(root / "first"), left_out)


def test_training_images_are_known_under_any_name_and_among_others(root, tmp_path):
    mixed, fresh = tmp_path / "mixed", patterned([0], seed=77)[0]
    shutil.copytree(root / "first/a", mixed / "renamed")
    shutil.copytree(root / "first/b", mixed / "b")
    shutil.copytree(root / "later", mixed, dirs_exist_ok=True)
    Image.open(mixed / "b/0.png").save(mixed / "b/0.bmp")
    (mixed / "b/0.png").unlink()
    Image.fromarray(fresh).save(mixed / "b/fresh.png")
    # The run stands alone, without the one that it continues.
    alone = shutil.copytree(root / "two", tmp_path / "alone")
    (alone / "results.json").unlink()
    images, note = scored(mixed, alone)
    assert images == held_out(root / "first") | held_out(root / "later") | {fresh.tobytes()}
    assert note == "Left out 32 images that the model was trained on."

    (alone / "learnt.npz").write_bytes((root / "two/learnt.npz").read_bytes()[:100])
    with pytest.raises(InputError, match=r"learnt\.npz is damaged"):
        scored(mixed, alone)
    np.savez(alone / "learnt.npz", format_version=99, hashes=[])
    with pytest.raises(InputError, match="format version 99"):
        scored(mixed, alone)
    (alone / "learnt.npz").unlink()
    images, note = scored(mixed, alone)
    assert len(images) == 41
    assert "training images would pass for new ones" in note


def test_a_set_of_nothing_but_training_images_is_refused(root, tmp_path):
    (tmp_path / "a").mkdir()
    Image.fromarray(load_dataset(root / "first").train.images[0]).save(tmp_path / "a/0.png")
    with pytest.raises(InputError, match="trained on every image"):
        scored(tmp_path, root / "two")


def test_a_continuing_run_leaves_out_what_was_learnt_and_names_changed_classes(root, tmp_path):
    def plan(dataset, **settings):
        return make_plan(RunConfig(str(dataset), continue_from=str(root / "one"), **settings))

    grown = shutil.copytree(root / "first", tmp_path / "grown")
    shutil.copytree(root / "later", grown, dirs_exist_ok=True)
    (grown / "a").rename(grown / "renamed")
    for found in (plan(grown), plan(grown, holdout=0.25, class_order="3,2,1,0")):
        parts = [part for task in found.tasks for part in (task.train, task.test)]
        used = {image.tobytes() for part in parts for image in part.images[part.rows]}
        assert len(used) >= 16
        assert used.isdisjoint(x.tobytes() for x in load_dataset(root / "first").train.images)
        assert "Left out 16 images that the model has already learnt" in " ".join(found.notes)
        assert "8 from 'a' to 'renamed'" in " ".join(found.notes)
    with pytest.raises(InputError, match="already learnt every training image"):
        plan(root / "first")
    # What this run is about to learn must not be tested either.
    assert "--test_dataset: Left out 32 images that the model was trained on." in (
        plan(root / "later", test_dataset=str(grown)).notes
    )


def test_one_more_photo_is_learnt_and_exported_after_its_parent_is_gone(root, tmp_path):
    (tmp_path / "new/a").mkdir(parents=True)
    Image.fromarray(patterned([0], seed=77)[0]).save(tmp_path / "new/a/0.png")
    parent = shutil.copytree(root / "one", tmp_path / "parent")
    config = RunConfig(
        str(tmp_path / "new"), continue_from=str(parent), output_dir=str(tmp_path / "run")
    )
    assert run(config, write_report=write_run_report)["overall_accuracy"] is None
    assert ImageClassifier.load(tmp_path / "run").classes == {"a": 9, "b": 8}
    shutil.rmtree(parent)
    run(dataclasses.replace(config, litert=True))
    assert (tmp_path / "run/model.tflite").is_file()
    with pytest.raises(InputError, match="does not exist"):
        run(dataclasses.replace(config, seed=1))


@pytest.mark.parametrize(
    ("name", "words"), [("model.keras", "not the model that"), ("learnt.npz", "another run")]
)
def test_another_runs_file_is_noticed_when_the_folder_is_opened(root, tmp_path, name, words):
    mixed = shutil.copytree(root / "one", tmp_path / "mixed")
    shutil.copy(root / "two" / name, mixed)
    with pytest.raises(InputError, match=words):
        make_plan(RunConfig(str(root / "later"), continue_from=str(mixed)))
    is_model = name == "model.keras"
    with (
        pytest.warns(UserWarning, match=words)
        if is_model
        else pytest.raises(InputError, match=words)
    ):
        ImageClassifier.load(mixed)
    (mixed / "model.keras").unlink()
    with pytest.raises(InputError, match=r"has lost its model\.keras"):
        run(RunConfig(str(root / "first"), output_dir=str(mixed), **SMALL))


def test_one_pass_of_a_frozen_encoder_scores_both_models_as_each_scores_alone(root):
    data, rows, _ = load_test_data(
        RunConfig(str(root / "first"), image_size=8), Origin.of_run(root / "two")
    )
    learners = [load_learner(root / name / "model.keras") for name in ("one", "two")]
    alone = [score_test_split([learner], data, rows)[0] for learner in learners]
    for own, shared in zip(alone[::-1], score_test_split(learners[::-1], data, rows), strict=True):
        np.testing.assert_array_equal(own.probability, shared.probability)
    assert not np.array_equal(alone[0].probability, alone[1].probability)
    found = json.loads((root / "two/results.json").read_text())["earlier_classes"]
    assert [found["before"], found["after"]] == [card.figures()["accuracy"] for card in alone]
