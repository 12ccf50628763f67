"""The photos, the model and the run that the tests of released names share."""

import os
import subprocess
import sys
from pathlib import Path

import pytest
from PIL import Image

import gps_keras
from tests.helpers import patterned, small_encoder, write_classes
from tests.released.pins import as_flags

ROOT = Path(__file__).parents[2]


@pytest.fixture(scope="session")
def files(tmp_path_factory):
    """Classes a, b and c as folders and as a table. Each split has a photo of b among a's."""
    place = tmp_path_factory.mktemp("released")
    photos = write_classes(place / "photos", {"a": 0, "b": 1, "c": 2})
    for seed, split in enumerate(("train", "test")):
        Image.fromarray(patterned([1], seed=seed)[0]).save(photos / split / "a" / "stray.png")
    rows = [
        f"{file.relative_to(place).as_posix()},{file.parent.name},{file.parents[1].name}\n"
        for file in sorted(photos.rglob("*.png"))
    ]
    (place / "table.csv").write_text("".join(["picture,kind,split\n", *rows]))
    (place / "classes.txt").write_text("a\nb\nc\n")
    (place / "idle.py").write_text('"""A plug-in that registers nothing."""\n')
    (place / "flags.txt").write_text("# No flags.\n")
    small_encoder().save(place / "encoder.keras")
    return place


@pytest.fixture(scope="session")
def reading(files):
    """The flags that say how table.csv is read."""
    return {
        "data_dir": files / "cache",
        "class_list": files / "classes.txt",
        "class_folders": "top",
        "label_column": "kind",
        "image_column": "picture",
        "group_folders": True,
        "skip_unreadable": True,
    }


@pytest.fixture(scope="session")
def replaying(files):
    """The settings of a model that replays."""
    return {
        "method": "mir",
        "encoder": files / "encoder.keras",
        "encoder_scaling": "0_1",
        "image_size": 8,
        "precision": "float32",
        "flip": False,
        "seed": 3,
        "buffer": 6,
        "factor": 1,
        "batch_size": 6,
        "replay_batch_size": 2,
        "candidates": 4,
        "learning_rate": 0.02,
    }


@pytest.fixture(scope="session")
def taught(files):
    """The folder of a frozen model that has learnt a and b. Copy it to change it."""
    model = gps_keras.ImageClassifier("slda", "patches", 8, filters=4)
    for name in "ab":
        model.learn(sorted((files / "photos" / "train" / name).iterdir()), name)
    model.save(files / "model")
    return files / "model"


@pytest.fixture(scope="session")
def finished(files, reading, replaying):
    """The flags of a finished run. It has its own process, since a method stays registered."""
    flags = reading | replaying
    flags |= {
        "dataset": files / "table.csv",
        "plugin": Path(__file__).with_name("plugin.py"),
        "method": "mine",
        "method_args": "margin=0.25",
        "factor": 2,
        "tasks": 2,
        "first_task_classes": 2,
        "epochs": 2,
        "max_classes": 3,
        "max_per_class": 6,
        "shuffle_classes": False,
        "class_order": "c,a,b",
        "holdout": 0.25,
        "xla": "off",
        "checkpoint_seconds": 500,
        "output_dir": files / "run",
        "flagfile": files / "flags.txt",
    }
    command = [sys.executable, "-m", "gps_keras.main", *as_flags("main", flags)]
    environment = os.environ | {"RECIPE_FILE": str(files / "recipe.json")}
    done = subprocess.run(command, cwd=ROOT, env=environment, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    return flags
