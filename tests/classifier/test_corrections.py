"""A change does what the user meant: no more, and nothing earlier is undone."""

import io
import shutil

import numpy as np
import pytest
from PIL import Image, ImageOps

from gps_keras import ImageClassifier, InputError
from gps_keras.experiments.reports.pages.mistakes import accuracy_headlines
from tests.classifier.pets import assert_alike, model_in, picture, write
from tests.helpers import use_small_encoders

pytestmark = pytest.mark.filterwarnings("ignore")


@pytest.fixture
def photos(tmp_path):
    return write(tmp_path / "photos", numbers=range(4))


@pytest.fixture
def pets(blank, photos):
    (model := blank()).learn(photos)
    return model


def scene(seed):
    coarse = np.random.default_rng(seed).integers(0, 256, (8, 8, 3), np.uint8)
    return Image.fromarray(coarse).resize((64, 64), Image.BICUBIC)


def saved_again(image, quality=90):
    image.save(file := io.BytesIO(), "JPEG", quality=quality)
    return file.getvalue()


@pytest.mark.parametrize("seed", range(5))
def test_a_photo_has_the_label_that_was_last_given_or_changed(pets, photos, tmp_path, seed):
    random, names = np.random.default_rng(seed), ["cat", "dog", "fox"]
    files = {file.name: file for file in sorted(photos.glob("*/*"))}
    truth = {name: file.parent.name for name, file in files.items()}
    for _ in range(25):
        name, label = random.choice(list(files)).item(), random.choice(names).item()
        if (action := random.integers(4)) == 0:
            pets.learn(files[name], label)
            truth[name] = label
        elif action == 1 and label != files[name].parent.name:
            (photos / label).mkdir(exist_ok=True)
            files[name], truth[name] = files[name].rename(photos / label / name), label
        elif action == 2 and truth[name] != label:
            pets.rename(old := truth[name], label)
            truth = {key: label if was == old else was for key, was in truth.items()}
        else:
            pets.save(tmp_path / "model")
            pets = ImageClassifier.load(tmp_path / "model")
        pets.learn(photos)
        moved = pets.learn(list(files.values()), [truth[name] for name in files]).relabelled
        assert moved == 0


def test_a_correction_outlasts_a_copy_of_the_folder_and_its_renaming(pets, photos, tmp_path):
    pets.learn(picture("cat", 0), "dog")
    with pytest.warns(UserWarning, match=r"Kept the corrected class of 1 image.*cat0\.png"):
        lesson = pets.learn(shutil.copytree(photos, tmp_path / "backup"))
    assert (lesson.skipped, lesson.relabelled) == (8, 0)
    (photos / "cat").rename(photos / "lynx")
    pets.learn(photos)
    assert pets.classes == {"lynx": 3, "dog": 5}


def test_a_folder_of_corrections_moves_its_own_photos_for_good(pets, photos, tmp_path):
    write(tmp_path / "fixes", ["cat"], range(3))
    (tmp_path / "fixes/cat").rename(tmp_path / "fixes/dog")
    with pytest.warns(UserWarning, match="'cat' keeps 1 image"):
        assert pets.learn(tmp_path / "fixes").relabelled == 3
    for place in (photos, tmp_path / "fixes", photos):
        pets.learn(place)
        assert pets.classes == {"cat": 1, "dog": 7}


def test_a_table_undoes_no_correction_until_its_own_row_changes(blank, photos):
    def table(first):
        rows = [f"{x}/{x}{n}.png,{x}" for x in ("cat", "dog") for n in range(4)]
        (photos / "labels.csv").write_text("\n".join(["file,label", first, *rows[1:], ""]))
        model.learn(photos / "labels.csv")
        return model.classes

    model = blank()
    table("cat/cat0.png,cat")
    model.learn(picture("cat", 0), "fox")
    assert table("cat/cat0.png,cat") == {"cat": 3, "dog": 4, "fox": 1}
    assert table("cat/cat0.png,dog") == {"cat": 3, "dog": 5}


def test_a_correction_lasts_in_a_model_that_never_saw_the_folder(blank, photos):
    (model := blank()).learn(sorted(photos.glob("*/*")), ["cat"] * 4 + ["dog"] * 4)
    model.learn(picture("cat", 0), "dog")
    (other := blank()).merge(model)
    for each in (model, other):
        each.learn(photos)
        assert each.classes == {"cat": 3, "dog": 5}


def test_one_photo_in_a_new_folder_does_not_rename_a_class_that_was_renamed(pets, photos):
    pets.rename("cat", "lynx")
    (photos / "owl").mkdir()
    (photos / "cat/cat0.png").rename(photos / "owl/cat0.png")
    pets.learn(photos)
    assert pets.classes == {"lynx": 3, "dog": 4, "owl": 1}


def test_a_forgotten_photo_leaves_no_hash_behind(pets, blank, photos):
    pets.learn(picture("cat", 0), "dog")
    pets.forget(images=picture("cat", 0))
    model = model_in(pets)
    assert sorted(model.filings.rows[:, 0]) == sorted(model.record.hashes)


@pytest.mark.parametrize("gone", [{"classes": "cat"}, {"images": picture("cat", 0)}], ids=list)
def test_no_stale_save_brings_back_what_was_forgotten(pets, blank, photos, tmp_path, gone):
    pets.save(place := tmp_path / "model")
    notebook, other = ImageClassifier.load(place), ImageClassifier.load(place)
    other.forget(**gone)
    other.save(place)
    (rebuilt := blank()).learn(photos)
    for stale in (pets, notebook, rebuilt):
        with pytest.raises(InputError, match="overwrite=True"):
            stale.save(place)
    assert ImageClassifier.load(place).classes == other.classes


def test_a_folder_that_is_back_at_an_earlier_state_has_changed_all_the_same(pets, tmp_path):
    pets.forget("dog")
    pets.save(place := tmp_path / "model")
    pets.learn(picture("fox", 0), "fox")
    pets.save(place)
    (other := ImageClassifier.load(place)).forget("fox")
    other.save(place)
    with pytest.raises(InputError, match="changed since"):
        pets.save(place)


def test_forget_takes_a_copy_for_its_photo_and_asks_where_two_fit(blank):
    scenes = [scene(n) for n in range(6)]
    (model := blank()).learn([*scenes, saved_again(scenes[1], 95)], list("aaabbba"))
    with pytest.raises(InputError, match="may be a copy of 2 learnt images of 'a'"):
        model.forget(images=[scenes[2], saved_again(scenes[1])])
    with pytest.raises(InputError, match="has not learnt 1 image"):
        model.forget(images=ImageOps.mirror(scenes[0]))
    with pytest.warns(UserWarning, match="for a copy of 1 learnt image"):
        model.forget(images=[saved_again(scenes[0]), scenes[0], scenes[3].resize((50, 50))])
    rest = [*scenes[1:3], *scenes[4:], saved_again(scenes[1], 95)]
    (expected := blank()).learn(rest, list("aabba"))
    assert_alike(model, expected)


def test_a_copy_is_not_enough_to_take_a_photo_out_of_a_replay_buffer(monkeypatch):
    use_small_encoders(monkeypatch)
    model = ImageClassifier("scr", image_size=8, buffer=10)
    model.learn([scene(n) for n in range(4)], list("aabb"))
    with pytest.raises(InputError, match="Give the very files"):
        model.forget(images=saved_again(scene(0)))


def test_evaluate_leaves_out_copies_and_counts_a_group_once(blank):
    (model := blank()).learn([scene(n) for n in range(6)], list("aaabbb"))
    labels = list("aaabbbababab")
    copies = [saved_again(scene(n)) for n in range(12)]
    with pytest.warns(UserWarning, match="Left out 6 images.*near_copies=True"):
        once = model.evaluate(copies, labels)
    # On some processors, a row of a product rounds differently in a larger batch.
    rounded = {"calibration_error": pytest.approx(once["calibration_error"])}
    assert model.evaluate(copies[6:], labels[6:]) == once | rounded
    assert (once["images"], model.evaluate(copies, labels, near_copies=True)["images"]) == (6, 12)
    with pytest.raises(InputError, match="near_copies=True"):
        model.evaluate(copies[:6], labels[:6])
    fivefold = [saved_again(scene(n), 90 + k) for k in range(5) for n in range(6, 12)]
    found = model.evaluate(fivefold, labels[6:] * 5)
    # Wilson's interval for six trials, in closed form.
    share, z = found["accuracy"], 1.96
    half = z * np.sqrt(share * (1 - share) / 6 + z**2 / 144) / (1 + z**2 / 6)
    assert (found["images"], np.ptp(found["interval"])) == (30, pytest.approx(2 * half, abs=1e-3))
    assert accuracy_headlines(found)[1][1] == "{:.1%} to {:.1%}".format(*found["interval"])


def test_a_cost_follows_a_renamed_folder_but_not_photos_that_join_another_class(pets, photos):
    pets.set_costs({"cat": 10})
    (photos / "cat").rename(photos / "lynx")
    pets.learn(photos)
    assert pets.costs == {"lynx": 10}
    (photos / "lynx").rename(photos / "dog/more")
    pets.learn(photos)
    assert (pets.classes, pets.costs) == ({"dog": 8}, {})
