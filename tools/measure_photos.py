"""Measures `ImageClassifier` on a photo set, and writes a results.json per method.

Usage: python tools/measure_photos.py --name=NAME --dataset=PATH [flags]

`logistic` is scikit-learn's logistic regression on the last features, trained on all the photos at
once. A method whose results.json exists is not measured again.
"""

import json
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
from absl import app, flags
from sklearn.linear_model import LogisticRegressionCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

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
flags.DEFINE_list("methods", "slda_plus,slda,logistic", "What to measure.")
flags.DEFINE_string("precision", "float32", "Of the encoder.")
flags.DEFINE_string("output_dir", "docs/photo_results", "Gets a folder per data set and method.")

_CHANGED_SHARE, _BATCH, _RESAMPLES = 0.05, 64, 2000
Images = tuple[list[np.ndarray], np.ndarray]


def some_of(data: ImageSet, split: Split, most: int | None) -> Images:
    """The same random images of each class on every call, with their class names."""
    order = np.random.default_rng(0).permutation(len(split.labels))
    own = (order[split.labels[order] == label][:most] for label in range(len(data.class_names)))
    rows = np.sort(np.concatenate(list(own)))
    return [split.images[row] for row in rows], np.array(data.class_names)[split.labels[rows]]


def load(path: str, whole: bool) -> ImageSet:
    options = {"image_size": FLAGS.image_size, "class_folders": FLAGS.class_folders}
    return load_dataset(path, bicubic=True, test_only=whole, **options)


def by_classifier(method: str, train: Images, test: Images) -> tuple[np.ndarray, dict[str, Any]]:
    """The guesses, the model's estimate of its accuracy, and how well it finds wrong labels."""
    model = gps_keras.ImageClassifier(
        method, image_size=FLAGS.image_size, precision=FLAGS.precision
    )
    lesson, answers = model.learn(*train), model.predict(test[0])
    figures = {
        "accepted": float(np.mean([answer.known for answer in answers])),
        "mean_probability": float(np.mean([answer.probability for answer in answers])),
    }

    random, names, wrong = np.random.default_rng(1), np.unique(train[1]), train[1].copy()
    changed = random.permutation(len(wrong))[: round(_CHANGED_SHARE * len(wrong))]
    wrong[changed] = [random.choice(names[names != name]) for name in wrong[changed]]
    top = {suspect.path for suspect in model.learn(train[0], wrong).suspects[: len(changed)]}
    found = float(np.mean([f"images[{row}]" in top for row in changed]))
    own = {"estimated_accuracy": lesson.estimated_accuracy, "wrong_labels_found": found}
    return np.array([answer.label for answer in answers]), figures | own


def by_logistic_regression(train: Images, test: Images) -> tuple[np.ndarray, dict[str, Any]]:
    """Its regularisation is chosen by cross-validation on the training images."""
    learner = gps_keras.SLDA(image_shape=(FLAGS.image_size, FLAGS.image_size, 3))

    def features(images: Sequence[np.ndarray]) -> np.ndarray:
        batches = (np.stack(images[n : n + _BATCH]) for n in range(0, len(images), _BATCH))
        return np.concatenate([learner.features_on_batch(batch) for batch in batches])

    search = LogisticRegressionCV(Cs=np.logspace(-3, 2, 6), cv=3, scoring="accuracy", max_iter=2000)
    model = make_pipeline(StandardScaler(), search).fit(features(train[0]), train[1])
    return model.predict(features(test[0])), {}


def accuracies(guesses: np.ndarray, truth: np.ndarray) -> dict[str, Any]:
    """The interval is from resampling each class's test images."""
    classes = [(guesses == truth)[truth == name] for name in np.unique(truth)]
    random = np.random.default_rng(0)
    draws = [random.binomial(len(x), x.mean(), _RESAMPLES) / len(x) for x in classes]
    return {
        "accuracy": float(np.mean(guesses == truth)),
        "balanced_accuracy": float(np.mean([right.mean() for right in classes])),
        "balanced_interval": np.quantile(np.mean(draws, 0), [0.025, 0.975]).tolist(),
    }


def main(_: Sequence[str]) -> None:
    data = load(FLAGS.dataset, whole=bool(FLAGS.test_dataset))
    tested = load(FLAGS.test_dataset, whole=True) if FLAGS.test_dataset else data
    train = some_of(data, data.test if FLAGS.test_dataset else data.train, FLAGS.max_per_class)
    test = some_of(tested, tested.test, FLAGS.max_test_per_class)
    settings = ("name", "image_size", "precision", "max_per_class", "max_test_per_class")
    for method in FLAGS.methods:
        file = Path(FLAGS.output_dir, f"{FLAGS.name}-{method}-{FLAGS.precision}", "results.json")
        if file.exists():
            continue
        guesses, figures = (
            by_logistic_regression(train, test)
            if method == "logistic"
            else by_classifier(method, train, test)
        )
        results = {
            "version": gps_keras.__version__,
            "method": method,
            **{name: getattr(FLAGS, name) for name in settings},
            "fingerprints": [data.fingerprint, tested.fingerprint],
            "classes": len(data.class_names),
            "training_images": len(train[1]),
            "test_images": len(test[1]),
            **accuracies(guesses, test[1]),
            **figures,
        }
        file.parent.mkdir(parents=True, exist_ok=True)
        file.write_text(json.dumps(results, indent=2) + "\n")
        print(file, json.dumps(results))


if __name__ == "__main__":
    app.run(main)
