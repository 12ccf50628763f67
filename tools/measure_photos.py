"""Scores slda and slda_plus on one data set, from one pass of the backbone over its images.

Usage: python tools/measure_photos.py CACHE.npz [the flags of main]

It prints the mean accuracy over classes, and how honest slda_plus's confidence is. CACHE.npz keeps
the features, so a second call takes seconds. `--strangers=OTHER.npz` names the cache of another
data set, whose test images should count as not known.
"""

import dataclasses
import sys
from pathlib import Path

import numpy as np
import tensorflow as tf
from absl import flags
from sklearn.metrics import balanced_accuracy_score, roc_auc_score

from gps_keras import SLDA, SLDAPlus
from gps_keras.commands.running import define_run_flags
from gps_keras.evaluation.metrics import calibration_error
from gps_keras.learners.classifying import encoder_outputs
from gps_keras.networks.heads import embedding
from gps_keras.runs.building import build_learner
from gps_keras.runs.config import RunConfig
from gps_keras.runs.plan import Plan, make_plan
from gps_keras.utils.tensors import Batch

_CHUNK = 8


def extract(plus: SLDAPlus, images: np.ndarray) -> tuple[np.ndarray, ...]:
    """The features of slda and of slda_plus."""

    @tf.function(jit_compile=plus.jit_compile, autograph=False)
    def both(chunk: tf.Tensor) -> tuple[tf.Tensor, tf.Tensor]:
        inputs = plus.memory.codec.view(chunk)
        outputs = encoder_outputs(plus.encoder, inputs, training=False)
        return embedding(outputs[-1]), tf.concat([x for x, _ in plus._parts(inputs, outputs)], 1)

    rows = np.resize(np.arange(len(images)), (-(-len(images) // _CHUNK), _CHUNK))
    chunks = [both(images[each]) for each in rows]
    return tuple(np.concatenate(each)[: len(images)] for each in zip(*chunks, strict=True))


def split(plan: Plan, name: str) -> tuple[np.ndarray, np.ndarray]:
    parts = [getattr(task, name) for task in plan.tasks]
    images = np.concatenate([part.images[part.rows] for part in parts])
    return images, np.concatenate([part.labels for part in parts])


def teach(learner: SLDA, images: np.ndarray, features: np.ndarray, labels: np.ndarray) -> SLDA:
    learner._prepare(images)
    for rows in np.array_split(np.arange(len(labels)), len(labels) // 500 + 1):
        learner._take_in(
            features[rows], Batch(learner.memory.codec.view(images[rows]), labels[rows])
        )
        learner.memory.add(images[rows], labels[rows])
    learner.update_readout()
    return learner


def main() -> None:
    values = flags.FlagValues()
    names = define_run_flags(values)
    flags.DEFINE_string("strangers", None, "Another data set's cache.", flag_values=values)
    cache = Path(values(sys.argv)[1])
    config = RunConfig(**{name: getattr(values, name) for name in names})
    plan = make_plan(dataclasses.replace(config, method="slda_plus"))
    plus = build_learner(plan)
    assert isinstance(plus, SLDAPlus)
    (images, labels), (test_images, truth) = split(plan, "train"), split(plan, "test")
    if not cache.exists():
        np.savez(cache, *extract(plus, images), *extract(plus, test_images))
    last, features, test_last, test = np.load(cache).values()
    half, plain = (
        plus.from_config({**plus.get_config(), "encoder": plus.encoder}),
        SLDA(plus.encoder, images.shape[1:]),
    )

    for name, learner, rows, test_rows in (
        ("slda", plain, last, test_last),
        ("slda_plus", plus, features, test),
    ):
        guesses = np.argmax(teach(learner, images, rows, labels).readout(test_rows), 1)
        print(f"{name}: {balanced_accuracy_score(truth, guesses):.2%}", flush=True)

    def confidence(learner: SLDA, rows: np.ndarray) -> dict[str, np.ndarray]:
        found = learner._calibrate().apply(learner.readout(rows), tf.constant(rows))
        return {name: value.numpy() for name, value in found.items()}

    own = confidence(plus, test)
    top, right = own["probabilities"].max(1), own["probabilities"].argmax(1) == truth
    print(f"calibration error {calibration_error(top, right):.3f}")
    print(f"accepted {own['known'].mean():.1%}")
    first, unlearnt = labels < len(plan.classes) // 2, truth >= len(plan.classes) // 2
    novelty = confidence(teach(half, images[first], features[first], labels[first]), test)[
        "novelty"
    ]
    print(f"AUROC, half of the classes against the others {roc_auc_score(unlearnt, novelty):.3f}")
    if values.strangers:
        other = confidence(plus, np.load(values.strangers)["arr_3"])
        novelty = np.concatenate([own["novelty"], other["novelty"]])
        auroc = roc_auc_score(np.arange(len(novelty)) >= len(test), novelty)
        print(f"AUROC against the strangers {auroc:.4f}, of which {other['known'].mean():.1%} pass")


if __name__ == "__main__":
    main()
