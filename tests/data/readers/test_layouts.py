"""Folders as people keep them give their true classes or a message, never other classes."""

import shutil
import zipfile

import numpy as np
import pytest

from gps_keras import InputError
from tests.data.miniatures import (
    bag,
    bag_of,
    holds,
    load,
    noise,
    notes,
    pack,
    refusal,
    save,
    write_classes,
    write_splits,
)

TRAIN, TEST = noise(count=5), noise(count=2, seed=1)
NAMED = [
    *(("train", "test"), ("training_set", "test_set"), ("seg_train", "seg_test")),
    *(("TrainImages", "ValImages"), ("Final Training", "Final Test"), ("trainval", "eval")),
    *(("train2017", "val2017"), ("trainset", "devset"), ("训练集", "测试集")),
]
UNNAMED = [("a", "b"), ("lernen", "pruefen"), ("images", "test_set")]
CLASSES = [
    "cat",
    "bullet train",
    "test tube",
    "007",
    "Über",
    "data",
    ".22 cal",
    "dog",
    "set square",
]


@pytest.mark.parametrize("seed", range(80))
def test_a_random_layout(seed, tmp_path):
    rng = np.random.default_rng(seed)

    def pick(*choices):
        return choices[rng.integers(len(choices))]

    names = list(map(str, rng.choice(CLASSES, rng.integers(2, 5), replace=False)))
    train, test = noise(names, 3, 4, seed), noise(names, 2, 4, seed + 999)
    splits = pick(*NAMED, *NAMED, *UNNAMED)
    top, inner = tmp_path / "set" / pick("", "archive", "archive/v2"), pick("", "images", None)
    style = (
        pick("folders", "folders", "table", "splits in classes") if splits in NAMED else "folders"
    )
    for split, classes in zip(splits, (train, test), strict=True):
        place = top / split / (split if inner is None else inner)
        if style == "folders":
            write_classes(place, classes)
        rows = [(name, image) for name in names for image in classes[name]]
        for number, (name, image) in enumerate(rows if style != "folders" else ()):
            own = top / name / ("train" if classes is train else "test")
            save((place if style == "table" else own) / f"{number}.png", image)
        if style == "table":
            lines = ["id,label", *(f"{n}{pick('', '.png')},{row[0]}" for n, row in enumerate(rows))]
            pick(top / f"{split}.csv", place / "metadata.csv").write_text("\n".join(lines))
    if pick(True, False):
        (tmp_path / "set" / "README.md").write_text("About")
    if style == "folders" and splits in NAMED and pick(True, False):
        save(
            pick(top, tmp_path / "set") / pick("seg_pred", "unlabelled") / "0.png",
            test[names[0]][0],
        )
    try:
        found = load(pack(tmp_path / "set") if pick(True, False, False) else tmp_path / "set")
    except InputError:
        assert splits in UNNAMED
    else:
        assert holds(found, train, test)


def test_nested_folders_go_by_the_flag_where_both_readings_are_possible(tmp_path):
    write_splits(tmp_path, TRAIN, TEST, names=("indoor", "outdoor"))
    assert "--class_folders" in refusal(tmp_path)
    assert load(tmp_path, class_folders="top").class_names == ("indoor", "outdoor")
    found = load(tmp_path, class_folders="innermost")
    assert bag_of(found, found.train, found.test) == sorted(bag(TRAIN) + bag(TEST))


@pytest.mark.parametrize(
    ("folders", "cause"),
    [
        ("a/train b/train", "several data sets"),
        ("train_big train_small test", "several train splits"),
        ("val test", "no train/"),
    ],
)
def test_what_cannot_be_told_is_refused(tmp_path, folders, cause):
    for folder in folders.split():
        write_classes(tmp_path / folder, TRAIN)
    assert cause in refusal(tmp_path)


def test_a_class_that_sounds_like_a_split(tmp_path):
    write_classes(tmp_path, noise(["bullet train/june", "bus"]))
    assert "a class or the training split" in refusal(tmp_path)
    assert load(tmp_path, class_folders="top").class_names == ("bullet train", "bus")


def test_what_is_doubtful_is_named(tmp_path):
    write_classes(tmp_path, noise(["cat", "Cat", "cat ", "test", ".NET"]))
    (tmp_path / ".git").mkdir()
    said = notes(load(tmp_path))
    assert "'Cat', 'cat', 'cat '" in said
    assert "'test' is read as a class" in said
    assert "hidden folders: '.NET'." in said
    (tmp_path / "list.txt").write_text("cat\n#8 screw\n# mine\ntest")
    assert "comments in the class list: '#8 screw'." in notes(
        load(tmp_path, class_list=tmp_path / "list.txt")
    )


def test_copies_across_splits_and_classes_are_named(tmp_path):
    write_splits(tmp_path, TRAIN, TEST)
    shutil.copy(tmp_path / "train/cat/0.png", tmp_path / "test/cat/again.png")
    save(tmp_path / "train/dog/odd.bmp", TRAIN["cat"][1], "BMP")
    leak, clash = load(tmp_path).notes
    assert ("1 image in the test split" in leak, "again.png" in leak, "cat/0.png" in leak) == (
        True,
    ) * 3
    assert ("2 images" in clash, "odd.bmp" in clash, "cat/1.png" in clash) == (True,) * 3


@pytest.mark.parametrize("seed", range(10))
def test_copies_never_straddle_a_split_that_is_made_here(tmp_path, seed):
    rng, pool = np.random.default_rng(seed), noise(["all"], 12, seed=seed)["all"]
    rows = {"a": [0, 1, *rng.integers(0, 7, 14)], "b": [10, 11, *rng.integers(5, 12, 14)]}
    classes = {name: [pool[row] for row in each] for name, each in rows.items()}
    found = load(write_classes(tmp_path, classes))
    assert not {x.tobytes() for x in found.train.images} & {x.tobytes() for x in found.test.images}
    assert bag_of(found, found.train, found.test) == bag(classes)
    assert set(found.train.labels) == set(found.test.labels) == {0, 1}


@pytest.mark.parametrize(
    ("names", "page"),
    [(("ソファ", "ソース"), "cp932"), (("кот", "пёс"), "cp866"), (("café", "Käse"), "cp437")],
)
def test_a_zip_in_a_legacy_code_page(tmp_path, names, page):
    blanks = [letter * len(name.encode(page)) for letter, name in zip("QZ", names, strict=True)]
    with zipfile.ZipFile(path := tmp_path / "set.zip", "w") as archive:
        for file in write_classes(tmp_path / "set", noise(blanks)).glob("*/*"):
            archive.write(file, f"{file.parent.name}/{file.name}")
    for blank, name in zip(blanks, names, strict=True):
        path.write_bytes(path.read_bytes().replace(f"{blank}/".encode(), f"{name}/".encode(page)))
    if page == "cp437":
        assert set(load(path).class_names) == set(names)
    else:
        assert "code page" in refusal(path)
