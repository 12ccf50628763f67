"""Labelling image files with a learner."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np

from gps_keras.data import read_image
from gps_keras.learners.learner import Learner
from gps_keras.networks.classifiers import NEVER
from gps_keras.utils.errors import InputError


def label_files(
    learner: Learner, files: Sequence[Path], top_k: int
) -> tuple[list[tuple[str, list[tuple[str, float]]]], list[str]]:
    """Returns each readable file with its best (label, score) pairs, and why others were not."""
    height, width, channels = learner.memory.codec.image_shape
    if height != width or channels != 3:
        raise InputError("Files are read as square RGB images, and this model takes others.")
    learner.update_readout()
    names, size = learner.class_names, learner.inference_batch_size
    learnt = np.flatnonzero(learner.readout.bias.numpy() > NEVER)
    labelled, problems = [], []
    for start in range(0, len(files), size):
        paths, images = [], []
        for file in files[start : start + size]:
            try:
                images.append(read_image(file, height))
                paths.append(str(file))
            except InputError as error:
                problems.append(str(error))
        if not images:
            continue
        for path, scores in zip(paths, learner.predict_on_batch(np.stack(images)), strict=True):
            best = learnt[np.argsort(-scores[learnt], kind="stable")[:top_k]]
            labelled.append((path, [(names[c], float(scores[c])) for c in best]))
    return labelled, problems
