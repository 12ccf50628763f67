"""Asking a learner about image files, or about labelled images."""

from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from gps_keras.data import ImageSet, read_image
from gps_keras.evaluation.scorecard import Scorecard
from gps_keras.learners.learner import Learner
from gps_keras.networks.classifiers import NEVER
from gps_keras.utils.errors import InputError
from gps_keras.utils.text import refuse_lookalikes


def image_side(learner: Learner) -> int:
    height, width, channels = learner.memory.codec.image_shape
    if height != width or channels != 3:
        raise InputError("Files are read as square RGB images, and this model takes others.")
    return height


def answers(
    learner: Learner, features: np.ndarray, confidence: bool = True
) -> dict[str, np.ndarray]:
    """The outputs of an export, for images with these features."""
    learner.update_readout()
    outputs = {"scores": learner.readout(features)}
    if confidence:
        outputs |= learner._calibration().apply(outputs["scores"], features)
    return {name: value.numpy() for name, value in outputs.items()}


def label_files(
    learner: Learner, files: Sequence[Path], top_k: int, confidence: bool = False
) -> tuple[list[dict[str, Any]], list[str]]:
    """Returns what `predict` prints as JSON for each readable file, and why others were not."""
    side, size = image_side(learner), learner.inference_batch_size
    learner.update_readout()
    names, learnt = learner.class_names, np.flatnonzero(learner.readout.bias.numpy() > NEVER)
    labelled, problems = [], []
    for start in range(0, len(files), size):
        paths, images = [], []
        for file in files[start : start + size]:
            try:
                images.append(read_image(file, side))
                paths.append(str(file))
            except InputError as error:
                problems.append(str(error))
        if not images:
            continue
        found = answers(learner, learner._features_on_batch(np.stack(images)), confidence)
        for row, (path, scores) in enumerate(zip(paths, found["scores"], strict=True)):
            best = learnt[np.argsort(-scores[learnt], kind="stable")[:top_k]]
            top: list[dict] = [{"label": names[c], "score": float(scores[c])} for c in best]
            entry = {"path": path, "label": top[0]["label"], "top": top}
            if confidence:
                for guess, label in zip(top, best, strict=True):
                    guess["probability"] = float(found["probabilities"][row, label])
                entry["probability"] = top[0]["probability"]
                entry |= {name: found[name][row].item() for name in ("known", "novelty")}
            labelled.append(entry)
    return labelled, problems


def scorecard(
    learner: Learner,
    features: np.ndarray,
    truth: np.ndarray,
    picture: Callable[[int], tuple[np.ndarray, str]],
) -> Scorecard:
    """`truth` has the class name of each row of `features`."""
    found, names = answers(learner, features), learner.class_names
    guesses = np.array(names)[found["scores"].argmax(1)]
    return Scorecard(names, truth, guesses, found["probabilities"].max(1), found["known"], picture)


def score_test_split(learner: Learner, data: ImageSet) -> Scorecard:
    test, size = data.test, learner.inference_batch_size
    refuse_lookalikes(learner.class_names, data.class_names)
    starts = range(0, len(test.labels), size)
    features = np.concatenate(
        [learner._features_on_batch(test.images[n : n + size]) for n in starts]
    )
    truth = np.array(data.class_names)[test.labels]
    return scorecard(learner, features, truth, lambda row: (test.images[row], test.origins[row]))
