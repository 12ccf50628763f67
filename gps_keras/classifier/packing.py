"""From a model to its files and back. Two states share the files that a change leaves alone."""

import dataclasses
import functools
import io
import itertools
from collections.abc import Mapping
from typing import Any

import numpy as np

from gps_keras.classifier.encoder import Encoder
from gps_keras.classifier.files import Stored
from gps_keras.classifier.filings import Filings
from gps_keras.classifier.frozen import FrozenModel
from gps_keras.classifier.history import Holdings, stored_costs
from gps_keras.classifier.model import Model
from gps_keras.classifier.statistics import Statistics
from gps_keras.classifier.trained import LEARNER, TrainedModel
from gps_keras.core.confidence import Calibration, LinearClassifier
from gps_keras.storage.record import Record

STATE = "state.npz"
_CALIBRATION_ARRAYS = ("centres", "usual_scores")
_LARGE_ARRAYS = ("vectors", "scatter")
_VECTORS_PER_FILE = 128


def packed(model: Model) -> tuple[dict[str, Any], dict[str, Stored]]:
    """What model.json says of one state, and the files that it lists."""
    facts, arrays, stored = model.contents()
    arrays |= {
        "counts": model.counts,
        "filings": model.filings.rows,
        **model.record.arrays("learnt"),
    }
    if model.names:
        classifier = model.classifier
        calibration = dataclasses.asdict(classifier.calibration)
        arrays |= {name: getattr(classifier, name) for name in ("kernel", "bias", "costs")}
        arrays |= {name: calibration.pop(name) for name in _CALIBRATION_ARRAYS}
        facts["calibration"] = calibration
    for name in filter(arrays.__contains__, _LARGE_ARRAYS):
        # The images' own hashes decide where a file ends, so a new one shifts no other file.
        ends = np.flatnonzero(arrays["kept_hashes"] % _VECTORS_PER_FILE == 0) + 1
        for place, piece in enumerate(np.split(arrays.pop(name), ends if name == "vectors" else 1)):
            np.save(file := io.BytesIO(), piece)
            stored[f"{name}.{place}.npy"] = Stored.of(f"{name}.npy", file.getvalue())
    np.savez(file := io.BytesIO(), **arrays)  # type: ignore[arg-type]
    stored[STATE] = Stored.of(STATE, file.getvalue())
    content = {
        "revision": model.revision,
        "settings": {**model.settings, "image_size": model.side},
        "classes": model.classes,
        "labels": model.names,
        "has_forgotten": model.has_forgotten,
        **facts,
        "files": {role: each.entry for role, each in stored.items()},
    }
    return content, stored


def unpacked(listed: Mapping[str, Any], stored: dict[str, Stored]) -> Model:
    with np.load(io.BytesIO(stored[STATE].read()), allow_pickle=False) as state:
        arrays = dict(state)
    for name in _LARGE_ARRAYS:
        roles = (f"{name}.{place}.npy" for place in itertools.count())
        files = (io.BytesIO(stored[x].read()) for x in itertools.takewhile(stored.get, roles))
        if pieces := [np.load(file, allow_pickle=False) for file in files]:
            arrays[name] = np.concatenate(pieces)
    names, counts = tuple(listed["labels"]), arrays["counts"]
    if sorted(listed["classes"].items()) != sorted(zip(names, counts.tolist(), strict=True)):
        raise ValueError("the state is of other classes")
    common = listed["settings"], names, counts, Record.from_arrays(arrays, "learnt")
    model: Model
    if "encoder" in listed:
        encoder, side = Encoder.opened(listed["encoder"], stored), listed["settings"]["image_size"]
        rule, shape = encoder.shrinkage, list(encoder.facts["image_shape"])
        fits = arrays["vectors"].shape == (len(arrays["kept_hashes"]), encoder.size)
        has_weights = len(rule.part_weights) in (0, len(rule.part_sizes))
        if not (has_weights and shape == [side, side, 3] and fits):
            raise ValueError("the state is of another encoder")
        model = FrozenModel(*common, encoder, Statistics.from_arrays(arrays), listed["cosine"])
    else:
        model = TrainedModel(*common, functools.cache(stored[LEARNER].load_learner))
    filings = Filings(arrays["filings"]) if "filings" in arrays else Filings()
    model = dataclasses.replace(model, has_forgotten=listed["has_forgotten"], filings=filings)
    if names:
        model = model.with_costs(stored_costs(names, arrays))
        own = {name: arrays[name] for name in _CALIBRATION_ARRAYS if name in arrays}
        calibration = Calibration(**own, **listed["calibration"])
        model.with_classifier(LinearClassifier(arrays["kernel"], arrays["bias"], calibration))
    return model


def holdings(listed: Mapping[str, Any], state: Stored) -> Holdings:
    with np.load(io.BytesIO(state.read()), allow_pickle=False) as arrays:
        return Holdings.of(listed["labels"], arrays)
