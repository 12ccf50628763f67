import os
import shutil
import unicodedata

import numpy as np
import pytest

from tests.data.miniatures import (
    bag,
    bag_of,
    holds,
    load,
    noise,
    notes,
    refusal,
    save,
    write_classes,
    write_splits,
)

TRAIN, TEST = noise(count=5), noise(count=2, seed=1)


@pytest.fixture
def clean(tmp_path):
    return write_splits(tmp_path / "clean", TRAIN, TEST)


def test_clean_folder(clean):
    found = load(clean)
    assert holds(found, TRAIN, TEST)
    assert (found.name, found.class_names) == ("clean", ("cat", "dog"))
    assert (found.paper_tasks, found.notes) == (None, ())
    assert isinstance(found.train.images, np.memmap)
    assert not found.train.images.flags.writeable
    assert (found.train.images.shape, found.train.labels.dtype) == ((10, 8, 8, 3), np.int64)


@pytest.mark.parametrize(
    "how",
    [
        {"names": ("Train", "TEST")},
        {"names": ("train", "Val")},
        {"names": ("training", "validation")},
        {"names": ("a/b/train", "a/b/valid")},
        {"names": ("train/train", "test/test")},
        {"suffix": ".BMP", "image_format": "BMP"},
        {"suffix": " é 猫.jpg", "image_format": "WEBP"},
        {"suffix": "", "image_format": "TIFF"},
        {"suffix": ".txt"},
    ],
    ids=ascii,
)
def test_other_ways_of_saving_give_the_same_rows(tmp_path, clean, how):
    backwards = {name: images[::-1] for name, images in TRAIN.items()}
    found, expected = load(write_splits(tmp_path / "other", backwards, TEST, **how)), load(clean)
    assert np.array_equal(found.train.images, expected.train.images)
    assert found.fingerprint == expected.fingerprint


def test_junk_is_passed_over_and_other_files_are_counted(clean):
    for junk in (".DS_Store", "train/cat/._0.png", "train/.checkpoints/0.png", "__MACOSX/a/0.png"):
        save(clean / junk, TEST["dog"][0])
    (clean / "train/dog/Thumbs.db").write_bytes(b"\xd0\xcf")
    (clean / "train/dog/notes.txt").write_text("good dogs")
    save(clean / "train/stray.png", TEST["dog"][0])
    found = load(clean)
    assert holds(found, TRAIN, TEST)
    assert "Passed over 2 files" in notes(found)


def test_class_names_are_kept_in_one_spelling(tmp_path):
    names = ("007", "7", "café au lait", "train", "猫")
    train, test = noise(names), noise(names, seed=1)
    apart = {unicodedata.normalize("NFD", name): images for name, images in test.items()}
    found = load(write_splits(tmp_path, train, apart))
    assert found.class_names == names
    assert holds(found, train, test)


def test_classes_may_be_called_train_and_test(tmp_path):
    names = ("bus", "test", "train")
    assert load(write_classes(tmp_path, noise(names))).class_names == names


def test_made_split_is_stratified_and_independent_of_the_size(tmp_path):
    classes = noise(["big"], 20) | noise(["small"], 2, seed=1)
    found = load(write_classes(tmp_path / "wrapper", classes).parent)
    assert np.bincount(found.test.labels).tolist() == [4, 1]
    assert bag_of(found, found.train, found.test) == bag(classes)
    assert "held out 20% of each class (5 images)" in notes(found)
    means = [x.test.images.mean(axis=(1, 2)) for x in (found, load(tmp_path, image_size=16))]
    assert np.allclose(*means, atol=1)


def test_a_class_without_test_images_lends_some(clean):
    shutil.rmtree(clean / "test/dog")
    found = load(clean)
    assert np.bincount(found.train.labels).tolist() == [5, 4]
    assert np.bincount(found.test.labels).tolist() == [2, 1]
    assert "No test images of 'dog'" in notes(found)


def test_test_is_preferred_to_val_unless_it_has_no_labels(clean):
    val = noise(seed=2)
    write_classes(clean / "val", val)
    assert holds(found := load(clean), TRAIN, TEST)
    assert "not used: 'val'" in notes(found)
    shutil.rmtree(clean / "test")
    save(clean / "test/0.png", TEST["cat"][0])
    assert holds(load(clean), TRAIN, val)


def test_sub_folders_and_links_belong_to_their_class(tmp_path, clean):
    (clean / "train/cat/june").mkdir()
    (clean / "train/cat/0.png").rename(clean / "train/cat/june/0.png")
    (clean / "train/dog").rename(tmp_path / "elsewhere")
    (clean / "train/dog").symlink_to(tmp_path / "elsewhere")
    assert holds(found := load(clean), TRAIN, TEST)
    assert "sub-folders count for the class above them: 'cat'" in notes(found)


@pytest.mark.parametrize(
    ("sizes", "chosen"), [((224, 224), 224), ((225, 225), 64), ((8, 9), 32), ((100, 80), 64)]
)
def test_choice_of_size(tmp_path, sizes, chosen):
    # Nine of the first size, so that a look at the first few images is misled.
    classes = noise(["a"], 9, sizes[0]) | noise(["b"], 2, sizes[1], seed=1)
    found = load(write_classes(tmp_path, classes))
    assert found.train.images.shape == (8, chosen, chosen, 3)
    assert (f"resized to {chosen} x {chosen}" in notes(found)) == (chosen not in sizes)


def test_large_files_keep_their_labels_across_threads(tmp_path):
    train, test = noise(count=10, size=96), noise(size=96, seed=1)
    assert holds(load(write_splits(tmp_path, train, test)), train, test)


def test_unreadable_files_are_all_named_or_skipped(tmp_path):
    expected = load(write_classes(tmp_path / "clean", TRAIN))
    folder = write_classes(tmp_path / "damaged", TRAIN)
    cut = save(folder / "cat/cut.png", noise(size=50)["cat"][0])
    cut.write_bytes(cut.read_bytes()[:200])
    (folder / "dog/empty.jpg").touch()
    (folder / "dog/phone.HEIC").write_bytes(b"\0\0\0\x18ftypheic")
    (folder / "dog/link.png").symlink_to("gone")
    message = refusal(folder)
    for part in ("cut.png", "empty.jpg", "phone.HEIC", "link.png", "--skip_unreadable"):
        assert part in message
    found = load(folder, skip_unreadable=True)
    assert found.fingerprint == expected.fingerprint
    assert "Skipped 4 unreadable images" in notes(found)
    assert refusal(folder) == message


def test_a_class_of_unreadable_files_does_not_vanish(clean):
    (clean / "train/fox").mkdir()
    (clean / "train/fox/0.png").touch()
    assert "fox/0.png: empty" in refusal(clean)
    assert "'fox' has no readable images" in refusal(clean, skip_unreadable=True)


@pytest.mark.parametrize(
    ("files", "cause"),
    [
        ("a/0 a/1 b/0 b/1 fox/.keep", "fox' is empty"),
        ("train/a/0 train/b/0 test/a/0 test/B/0", "'B' is only in the test split"),
        ("a/0 a/1", "only 1 class ('a')"),
        ("a/0 a/1 b/0", "Only one image in the class 'b'"),
        ("0 1", "has no class folders"),
        ("train/0 train/1 test/0 test/1", "no train/ with class folders"),
        ("train/a/0 train/b/0 extra/0", "a class or the training split"),
        (os.fsdecode(b"caf\xe9/0 b/0"), "not UTF-8"),
    ],
    ids=ascii,
)
def test_layouts_that_cannot_be_learnt_from(tmp_path, files, cause):
    for seed, name in enumerate(files.split()):
        save(tmp_path / f"{name}.png", noise(seed=seed)["cat"][0])
    message = refusal(tmp_path)
    assert cause in message
    assert "\n" not in message


def test_one_class_is_enough_only_when_asked(tmp_path):
    write_classes(tmp_path, noise(["fox"]))
    assert load(tmp_path, min_classes=1).class_names == ("fox",)
    assert "only 1 class" in refusal(tmp_path)


def test_bad_arguments(clean):
    assert "neither an existing path nor a known name" in refusal("cifar10")
    assert "neither an existing path" in refusal("")
    assert "--image_size" in refusal(clean, image_size=0)
    assert "absent.txt" in refusal(clean, class_list=clean / "absent.txt")
