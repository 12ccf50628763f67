"""Labelling image files, with a live learner or with its export. Nothing here needs Keras."""

from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from gps_keras.data import read_image
from gps_keras.networks import NEVER
from gps_keras.networks.encoder_names import is_pretrained
from gps_keras.utils.errors import InputError

_PIXELS_PER_BATCH = 2**19


class Labeller(NamedTuple):
    """`answer` maps uint8 images of `side` pixels to the outputs of an export."""

    class_names: Sequence[str]
    side: int
    bicubic: bool
    answer: Callable[[np.ndarray], dict[str, np.ndarray]]


def exported_labeller(folder: Path, config: dict[str, Any]) -> Labeller:
    from gps_keras.serving import saved_model

    names, answer = saved_model.load(folder)
    return Labeller(names, config["image_size"], is_pretrained(config["encoder"]), answer)


def label_files(
    labeller: Labeller, files: Sequence[Path], top_k: int, confidence: bool = False
) -> tuple[list[dict[str, Any]], list[str]]:
    """Returns what `predict` prints as JSON for each readable file, and why others were not."""
    size = 8 * max(1, min(16, _PIXELS_PER_BATCH // 8 // labeller.side**2))
    labelled, problems = [], []
    for start in range(0, len(files), size):
        paths, images = [], []
        for file in files[start : start + size]:
            try:
                images.append(read_image(file, labeller.side, labeller.bicubic))
                paths.append(str(file))
            except InputError as error:
                problems.append(str(error))
        if not images:
            continue
        found = labeller.answer(np.stack(images))
        for row, (path, scores) in enumerate(zip(paths, found["scores"], strict=True)):
            best = [c for c in np.argsort(-scores, kind="stable") if scores[c] != NEVER][:top_k]
            top: list[dict] = [
                {"label": labeller.class_names[c], "score": float(scores[c])} for c in best
            ]
            entry = {"path": path, "label": top[0]["label"], "top": top}
            if confidence:
                for guess, label in zip(top, best, strict=True):
                    guess["probability"] = float(found["probabilities"][row, label])
                entry["probability"] = top[0]["probability"]
                entry |= {name: found[name][row].item() for name in ("known", "novelty")}
            labelled.append(entry)
    return labelled, problems
