"""The flags and the photos that the tools on photo sets share."""

import json
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from absl import flags

import gps_keras
from gps_keras.data import ImageSet, Split, load_dataset

FLAGS = flags.FLAGS
flags.DEFINE_string("name", None, "The data set's name in the table.", required=True)
flags.DEFINE_string("dataset", None, "As for main.", required=True)
flags.DEFINE_string("test_dataset", None, "Test on this, and learn all of --dataset.")
flags.DEFINE_string("class_folders", None, "As for main.")
flags.DEFINE_integer("max_per_class", None, "Learn at most this many images per class.")
flags.DEFINE_integer("max_test_per_class", None, "Test on at most this many images per class.")
flags.DEFINE_integer("image_size", 224, "The side that the encoder gets.")


class Photos(NamedTuple):
    images: list[np.ndarray]
    names: np.ndarray

    def at(self, rows: np.ndarray) -> "Photos":
        return Photos([self.images[row] for row in rows], self.names[rows])


def load_photos() -> tuple[Photos, Photos, dict[str, Any]]:
    """The photos to learn, those to test on, and what a results.json says of them."""
    data = _load(FLAGS.dataset, whole=bool(FLAGS.test_dataset))
    tested = _load(FLAGS.test_dataset, whole=True) if FLAGS.test_dataset else data
    train = _some_of(data, data.test if FLAGS.test_dataset else data.train, FLAGS.max_per_class)
    test = _some_of(tested, tested.test, FLAGS.max_test_per_class)
    settings = ("name", "image_size", "max_per_class", "max_test_per_class")
    facts = {name: getattr(FLAGS, name) for name in settings}
    facts |= {"version": gps_keras.__version__}
    return train, test, facts | {"fingerprints": [data.fingerprint, tested.fingerprint]}


def write_results(file: Path, results: dict[str, Any]) -> None:
    file.parent.mkdir(parents=True, exist_ok=True)
    file.write_text(json.dumps(results, indent=2) + "\n")
    print("Wrote", file)


def _load(path: str, whole: bool) -> ImageSet:
    options = {"image_size": FLAGS.image_size, "class_folders": FLAGS.class_folders}
    return load_dataset(path, bicubic=True, test_only=whole, **options)


def _some_of(data: ImageSet, split: Split, most: int | None) -> Photos:
    """The same random images of each class on every call."""
    order = np.random.default_rng(0).permutation(len(split.labels))
    own = (order[split.labels[order] == label][:most] for label in range(len(data.class_names)))
    rows = np.sort(np.concatenate(list(own)))
    names = np.array(data.class_names)[split.labels[rows]]
    return Photos([split.images[row] for row in rows], names)
