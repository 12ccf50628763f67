import collections
import copy
import io
import json
import shutil

import numpy as np
import pytest
from PIL import Image

from gps_keras import ImageClassifier, InputError, SLDAPlus, edit, load_backbone
from gps_keras.classifier import statistics
from tests.classifier.pets import (
    COLOURS,
    PROBES,
    assert_alike,
    is_tidy,
    model_in,
    picture,
    pictures,
    replayed,
    scores,
    write,
)
from tests.helpers import small_backbone, use_small_encoders

pytestmark = pytest.mark.filterwarnings("ignore:There are too few images")


@pytest.fixture
def pets(blank, tmp_path):
    model = blank()
    model.learn(write(tmp_path / "photos"))
    return model


def taught(blank, labels):
    """A new model that has learnt {(kind, number): name} at once."""
    model = blank()
    model.learn([picture(*key) for key in labels], list(labels.values()))
    return model


def state_of(model, truth):
    return dict(truth), model.revision, model.predict(PROBES) if truth else None


@pytest.mark.filterwarnings("ignore:The models disagree")
@pytest.mark.parametrize("most_vectors", [5000, 6])
@pytest.mark.parametrize("seed", range(6))
def test_any_history_ends_on_a_model_taught_what_remains(
    blank, tmp_path, monkeypatch, seed, most_vectors
):
    monkeypatch.setattr(statistics, "MOST_VECTORS", most_vectors)
    # Every other history has moments beside all its vectors, as a model of thousands has.
    monkeypatch.setattr(statistics, "_GRAM_SHARE", 0)
    monkeypatch.setattr(statistics, "_FEWEST_FOR_MOMENTS", 1000 * (seed % 2))
    random, model, truth = np.random.default_rng(seed), blank(), {}

    def lesson(first=0):
        kinds = random.choice(list(COLOURS), random.integers(1, 9)).tolist()
        return {
            (k, first + int(random.integers(12))): str(random.choice([k, k, "x"])) for k in kinds
        }

    model.save(place := tmp_path / "model")
    earlier, saved, undone = [], state_of(model, truth), 0
    for step in range(30):
        action = random.choice(8, p=np.array([5, 2, 1, 1, 2, 1, 2, 2]) / 16) if truth else 0
        name = random.choice(sorted(set(truth.values()))).item() if truth else None
        if action == 0:
            truth |= (new := lesson())
            model.learn([picture(*key) for key in new], list(new.values()))
        elif action == 1:
            model.rename(name, other := random.choice(["x", "y", "cat"]).item())
            truth = {key: other if was == name else was for key, was in truth.items()}
        elif action == 2 and most_vectors > 6:
            model.forget(classes=[name])
            truth = {key: was for key, was in truth.items() if was != name}
        elif action in (2, 3):
            gone = [key for key in truth if random.random() < 0.2] or [next(iter(truth))]
            model.forget(images=[picture(*key) for key in gone])
            truth = {key: was for key, was in truth.items() if key not in gone}
        elif action == 4:
            # With few vectors kept, an image that both models have cannot always be taken out.
            truth |= (new := lesson(0 if most_vectors > 6 else 20 * (step + 1)))
            model.merge(taught(blank, new))
        elif action == 5:
            model = ImageClassifier.load(place)
        else:
            assert edit.main(["", f"--model={place}", "--undo"]) == (0 if earlier else 2)
            undone += bool(earlier)
            saved = earlier.pop() if earlier else saved
            model, truth = ImageClassifier.load(place), dict(saved[0])
            assert state_of(model, truth) == saved
        model.save(place)
        if (now := state_of(model, truth))[1] != saved[1]:
            earlier, saved = [] if action in (2, 3) else [*earlier, saved][-10:], now
        assert replayed(place) == model.classes == collections.Counter(truth.values())
        assert is_tidy(place)
    assert undone
    truth |= (new := {(kind, 800 + n): kind for kind in ("cat", "dog") for n in range(2)})
    model.learn([picture(*key) for key in new], list(new.values()))
    monkeypatch.undo()
    assert_alike(model, taught(blank, truth))


def test_it_gives_the_scores_of_the_keras_learner_that_saw_the_same_images(tmp_path):
    (network := small_backbone()).save(tmp_path / "net.keras")
    images, labels = (
        np.stack(pictures("cat", range(9)) + pictures("dog", range(9))),
        [0] * 9 + [1] * 9,
    )
    options = {"shrinkage": 0.3, "patch_filters": 2}
    learner = SLDAPlus(
        load_backbone(tmp_path / "net.keras", (16, 16, 3), "0_1"), (16, 16, 3), **options
    )
    learner.fit(images, np.array(labels), verbose=0)
    model = ImageClassifier(encoder=network, encoder_scaling="0_1", **options)
    model.learn(images, labels)
    expected = learner.predict_on_batch(PROBES)
    for found in (scores(model), model.learner.predict_on_batch(PROBES)):
        np.testing.assert_allclose(found, expected, atol=0.01 * np.abs(expected).max())
    assert list(model.classes) == model.learner.class_names == ["0", "1"]


def test_the_folder_is_the_truth(blank, pets, tmp_path):
    photos = tmp_path / "photos"

    def again():
        lesson = pets.learn(photos)
        return lesson.learned, lesson.skipped, lesson.relabelled

    assert again() == (0, 16, 0)
    write(photos, ["fox"], [0])
    (photos / "owl").mkdir()
    shutil.move(photos / "cat/cat0.png", photos / "dog")
    with pytest.warns(UserWarning, match="owl"):
        assert again() == (1, 15, 1)
    (photos / "owl").rmdir()
    pets.learn(picture("dog", 50), "dog")
    (photos / "dog").rename(photos / "Dog")
    with pytest.warns(UserWarning, match="'dog' is now 'Dog', with all its 10 images"):
        assert again() == (0, 8, 9)
    truth = {("cat", n): "cat" for n in range(1, 8)} | {("dog", n): "Dog" for n in (*range(8), 50)}
    assert_alike(pets, taught(blank, truth | {("cat", 0): "Dog", ("fox", 0): "fox"}))


def test_a_few_photos_under_a_new_name_do_not_rename_their_class(pets, tmp_path):
    write(tmp_path / "inbox", ["dog"], range(3))
    (tmp_path / "inbox/dog").rename(tmp_path / "inbox/hound")
    pets.learn(tmp_path / "inbox")
    pets.learn(pictures("cat", range(7)), "lynx")
    assert pets.classes == {"cat": 1, "dog": 5, "hound": 3, "lynx": 7}


def test_an_image_under_two_classes_counts_once_and_stays_where_it_is(pets, tmp_path):
    shutil.copy(tmp_path / "photos/cat/cat0.png", tmp_path / "photos/dog/copy.png")
    with pytest.warns(UserWarning, match=r"1 image under two classes.*cat0\.png.*copy\.png"):
        assert pets.learn(tmp_path / "photos").skipped == 17
    assert pets.classes == {"cat": 8, "dog": 8}


def test_every_form_of_an_image_gives_the_same_answer_in_order(pets, tmp_path):
    large = np.random.default_rng(0).integers(0, 99, (150, 200, 3), np.uint8) + np.uint8([0, 0, 99])
    Image.fromarray(large).save(file := tmp_path / "large.png")
    sideways = Image.fromarray(np.rot90(large))
    sideways.getexif()[0x0112] = 6
    opaque = np.dstack([large, np.full((150, 200), 255)])
    forms = [file, str(file), file.read_bytes(), io.BytesIO(file.read_bytes()), sideways]
    forms += [Image.open(file), large, large.astype(float), opaque, large.tolist()]
    *found, last = pets.predict([*forms, picture("cat", 99)])
    assert [x.label for x in (*found, last)] == ["dog"] * 10 + ["cat"]
    assert all(x.probabilities == pytest.approx(found[0].probabilities, abs=1e-4) for x in found)
    assert (
        last.probability
        == last.probabilities["cat"]
        == pytest.approx(1 - last.probabilities["dog"])
    )
    assert pets.learn(forms, "dog").learned == 1
    assert [
        len(pets.predict(x)) for x in (large, large[..., 0], PROBES, [], tmp_path / "photos")
    ] == [1, 1, 8, 0, 16]


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (
            lambda m: m.learn([picture("fox", 0), b"junk"], "fox"),
            r"images\[1\].*skip_unreadable=True",
        ),
        (lambda m: m.learn(pictures("fox", range(3)), ["a", "b"]), "3 images and 2 labels"),
        (lambda m: m.learn(picture("fox", 0) / 255, "fox"), "from 0 to 255, not scaled"),
        (lambda m: m.learn(np.zeros((2, 3, 8, 8)), "fox"), r"images\[0\] is float64 of shape"),
        (lambda m: m.learn(picture("fox", 0)), "need labels"),
        (lambda m: m.learn([], "fox"), "no images"),
        (lambda m: m.learn(picture("fox", 0), " "), "not blank"),
        (lambda m: m.learn(picture("fox", 0), 1.5), "must be text"),
        (lambda m: m.learn(picture("fox", 0), "\ud800"), "Unicode"),
        (lambda m: m.learn(picture("fox", 0), "Cat"), "only in case"),
        (lambda m: m.learn("nowhere"), "nowhere"),
        (lambda m: m.learn(".", class_folders="x"), "^class_folders must be"),
        (lambda m: m.learn(".", colour=1), "no argument colour"),
        (lambda m: m.rename("fox", "x"), "no class 'fox'. It has 'cat', 'dog'"),
        (lambda m: m.rename("dog", "CAT"), "only in case"),
        (lambda m: m.forget(), "Give the classes"),
        (lambda m: m.forget(["fox"], picture("cat", 0)), "no class 'fox'"),
        (lambda m: m.forget(images=picture("fox", 0)), "has not learnt 1 image"),
        (lambda m: m.merge(3), "must be an ImageClassifier"),
        (lambda m: m.evaluate(picture("cat", 0), "cat"), "trained on every image"),
        (lambda m: m.export("x", format="pickle"), "format"),
        (lambda m: ImageClassifier("iid"), "cannot go on learning"),
        (lambda m: ImageClassifier("nothing"), "no method=nothing"),
        (lambda m: ImageClassifier(encoder="patches", buffer=5), "^buffer means nothing"),
        (lambda m: ImageClassifier(encoder="patches", shrinkage="a"), "shrinkage must be a number"),
        (lambda m: ImageClassifier(encoder="patches", shrink=1), "no hyperparameter 'shrink'"),
        (lambda m: ImageClassifier.load("nowhere"), "does not exist"),
    ],
)
def test_bad_input_names_the_argument_and_changes_nothing(pets, call, words):
    before = model_in(pets)
    with pytest.raises(InputError, match=words) as error:
        call(pets)
    assert "--" not in str(error.value)
    assert model_in(pets) is before


def test_one_photo_of_one_class_works_and_is_warned_of(blank):
    model = blank()
    with pytest.raises(InputError, match="learnt nothing"):
        model.predict(picture("cat", 0))
    lesson = model.learn(picture("cat", 0), "cat")
    assert (lesson.estimated_accuracy, lesson.suspects, model.classes) == (None, [], {"cat": 1})
    model.learn(picture("dog", 0), "dog")
    with pytest.warns(UserWarning, match="too few images"):
        assert [x.label for x in model.predict(PROBES[:4])] == ["cat", "cat", "dog", "dog"]
    model.forget(["cat", "dog"])
    assert model.classes == {}


@pytest.mark.parametrize("frames", [3, 12], ids=["all calibrate", "more than calibrate"])
def test_a_burst_counts_as_one_photo(frames):
    shots = [Image.fromarray(picture(kind, n)) for kind in COLOURS for n in range(3)]

    def threshold(frames):
        images = [shot.resize((60 + frame, 60)) for shot in shots for frame in range(frames)]
        model = ImageClassifier(encoder="patches", image_size=16, filters=8, calibration_size=48)
        model.learn(images, [f"shot {n // frames}" for n in range(len(images))])
        with pytest.warns(UserWarning, match="Near-copies count as one"):
            model.predict(PROBES)
        return model_in(model).classifier.calibration.threshold

    assert threshold(frames) == pytest.approx(threshold(1), rel=0.2)


def test_the_estimate_is_that_of_models_taught_without_each_image(blank):
    random = np.random.default_rng(0)
    truth = {(k, n): k if random.random() < 0.75 else "fox" for k in COLOURS for n in range(10)}
    lesson = blank().learn([picture(*key) for key in truth], list(truth.values()))
    right = [
        taught(blank, {k: v for k, v in truth.items() if k != key}).predict(picture(*key))[0].label
        == name
        for key, name in truth.items()
    ]
    assert lesson.estimate.images == 40
    # The shrinkage is not fitted again for each image, which may tip a close call.
    assert lesson.estimated_accuracy == pytest.approx(np.mean(right), abs=0.051)
    assert lesson.estimate.interval[0] < np.mean(right) < lesson.estimate.interval[1] < 1


def test_near_copies_are_left_out_together_and_suspects_are_named(blank, tmp_path):
    """The labels of these bursts mean nothing, so only a copy could give one away."""
    for shot in range(16):
        (folder := tmp_path / "bursts" / "ab"[shot % 2]).mkdir(parents=True, exist_ok=True)
        image = Image.fromarray(picture("cat", shot)).resize((64, 64))
        for frame in range(4):
            image.save(folder / f"{shot}-{frame}.jpg", quality=90 + frame)
    low, high = (estimate := blank().learn(tmp_path / "bursts").estimate).interval
    assert (estimate.images, estimate.accuracy < 0.8, high - low > 0.35) == (64, True, True)

    photos = write(tmp_path / "photos", numbers=range(20))
    wrong = shutil.move(photos / "cat/cat3.png", photos / "dog")
    assert blank().learn(photos).suspects[0] == (wrong, "dog", "cat")


def test_evaluate_scores_the_test_split_that_learn_left_alone(blank, tmp_path):
    write(tmp_path / "set/train")
    write(tmp_path / "set/test", numbers=range(7, 12))
    (model := blank()).learn(tmp_path / "set")
    assert model.classes == {"cat": 8, "dog": 8}
    with pytest.warns(UserWarning, match="Left out 2 images"):
        found = model.evaluate(tmp_path / "set")
    assert (found["images"], found["accuracy"]) == (8, 1)


def test_a_large_class_goes_with_a_word_on_what_stays(blank, monkeypatch):
    monkeypatch.setattr(statistics, "MOST_VECTORS", 12)
    counts = {"cat": 10, "dog": 10, "fox": 2}
    model = taught(blank, {(k, n): k for k, count in counts.items() for n in range(count)})
    model.forget("fox")
    assert_alike(model, taught(blank, {(k, n): k for k in ("cat", "dog") for n in range(10)}))
    model.learn(pictures("owl", range(10)), "owl")
    with pytest.warns(UserWarning, match="6 removed images, so their spread stays"):
        model.forget("dog")
    assert [x.label for x in model.predict(PROBES[[0, 7]])] == ["cat", "owl"]


def test_models_with_other_features_are_not_merged(pets):
    other = ImageClassifier(encoder="patches", image_size=16, filters=3, seed=1)
    with pytest.raises(InputError, match="different features"):
        pets.merge(other)


def test_save_keeps_what_another_has_taught(blank, pets, tmp_path):
    pets.save(place := tmp_path / "model")
    other = ImageClassifier.load(place)
    other.learn(picture("fox", 0), "fox")
    other.save(place)
    pets.forget("dog")
    with pytest.raises(InputError, match="changed since"):
        pets.save(place)
    (everything := blank()).learn(write(tmp_path / "photos", ["fox"]))
    everything.save(place)
    pets.save(place, overwrite=True)
    assert json.loads((place / "model.json").read_text())["classes"] == {"cat": 8}
    with pytest.raises(InputError, match="other files"):
        pets.save(tmp_path / "photos")


@pytest.mark.parametrize("method", ["gps", "gps_plus"])
def test_a_replay_method_learns_corrects_and_forgets(method, tmp_path, monkeypatch):
    use_small_encoders(monkeypatch)
    model = ImageClassifier(method, buffer=20)
    model.learn(write(tmp_path / "photos", ["cat", "dog", "fox"], range(12)))
    model.save(tmp_path / "model")
    model = ImageClassifier.load(tmp_path / "model")
    model.learn(pictures("owl", range(12)), "owl")
    with pytest.warns(UserWarning, match="stays in its weights"):
        assert model.learn(picture("fox", 0), "dog").relabelled == 1
    with pytest.warns(UserWarning, match="stored images are gone"):
        model.forget("cat")
    model.rename("fox", "vixen")
    assert model.classes == {"dog": 13, "vixen": 11, "owl": 12}
    assert (
        [x.label for x in model.predict(PROBES[2::2])]
        == model.learner.class_names
        == list(model.classes)
    )
    assert model.learner.image_shape == (16, 16, 3)
    assert set(model.learner.memory.labels.numpy()) - {-1} == {0, 1, 2}
    with pytest.raises(InputError, match=f"{method} trains its network"):
        model.merge(copy.deepcopy(model))


def test_a_method_with_weights_per_class_grows_and_says_what_it_cannot_do(tmp_path, monkeypatch):
    use_small_encoders(monkeypatch)
    model = ImageClassifier("er", image_size=8, buffer=10)
    model.learn(write(tmp_path / "photos", ["cat", "dog", "fox"], range(4)))
    model.rename("cat", "lynx")
    for change in (lambda: model.forget("dog"), lambda: model.rename("dog", "fox")):
        with pytest.raises(InputError, match="er has learnt weights for each class"):
            change()
    assert list(model.predict(PROBES[0])[0].probabilities) == ["lynx", "dog", "fox"]
