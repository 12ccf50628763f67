"""Measures `ImageClassifier` on a photo set, and writes a results.json per method.

Usage: python tools/measure_photos.py --name=NAME --dataset=PATH [flags]

`logistic` is scikit-learn's logistic regression on the last features, trained on all the photos at
once. A method whose results.json exists is not measured again.
"""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
from absl import app, flags
from photo_sets import Photos, load_photos, write_results
from sklearn.linear_model import LogisticRegressionCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

import gps_keras

FLAGS = flags.FLAGS
flags.DEFINE_list("methods", "slda_plus,slda,logistic", "What to measure.")
flags.DEFINE_string("precision", "float32", "Of the encoder.")
flags.DEFINE_string("output_dir", "docs/photo_results", "Gets a folder per data set and method.")

_CHANGED_SHARE, _BATCH, _RESAMPLES = 0.05, 64, 2000


def by_classifier(method: str, train: Photos, test: Photos) -> tuple[np.ndarray, dict[str, Any]]:
    """The guesses, the model's estimate of its accuracy, and how well it finds wrong labels."""
    model = gps_keras.ImageClassifier(
        method, image_size=FLAGS.image_size, precision=FLAGS.precision
    )
    lesson, answers = model.learn(*train), model.predict(test.images)
    figures = {
        "accepted": float(np.mean([answer.known for answer in answers])),
        "mean_probability": float(np.mean([answer.probability for answer in answers])),
    }

    random, names, wrong = np.random.default_rng(1), np.unique(train.names), train.names.copy()
    changed = random.permutation(len(wrong))[: round(_CHANGED_SHARE * len(wrong))]
    wrong[changed] = [random.choice(names[names != name]) for name in wrong[changed]]
    top = {suspect.path for suspect in model.learn(train.images, wrong).suspects[: len(changed)]}
    found = float(np.mean([f"images[{row}]" in top for row in changed]))
    own = {"estimated_accuracy": lesson.estimated_accuracy, "wrong_labels_found": found}
    return np.array([answer.label for answer in answers]), figures | own


def by_logistic_regression(train: Photos, test: Photos) -> tuple[np.ndarray, dict[str, Any]]:
    """Its regularisation is chosen by cross-validation on the training images."""
    learner = gps_keras.SLDA(image_shape=(FLAGS.image_size, FLAGS.image_size, 3))

    def features(images: Sequence[np.ndarray]) -> np.ndarray:
        batches = (np.stack(images[n : n + _BATCH]) for n in range(0, len(images), _BATCH))
        return np.concatenate([learner.features_on_batch(batch) for batch in batches])

    search = LogisticRegressionCV(Cs=np.logspace(-3, 2, 6), cv=3, scoring="accuracy", max_iter=2000)
    model = make_pipeline(StandardScaler(), search).fit(features(train.images), train.names)
    return model.predict(features(test.images)), {}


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
    train, test, facts = load_photos()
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
            **facts,
            "method": method,
            "precision": FLAGS.precision,
            "classes": len(np.unique(train.names)),
            "training_images": len(train.names),
            "test_images": len(test.names),
            **accuracies(guesses, test.names),
            **figures,
        }
        write_results(file, results)


if __name__ == "__main__":
    app.run(main)
