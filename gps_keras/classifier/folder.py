"""The model folder. Each file has a name of its own, and replacing model.json commits them all."""

import contextlib
import dataclasses
import functools
import io
import json
import os
import re
from collections.abc import Collection, Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from gps_keras.classifier import files
from gps_keras.classifier.encoder import Encoder
from gps_keras.classifier.files import Stored
from gps_keras.classifier.filings import Filings
from gps_keras.classifier.frozen import FrozenModel
from gps_keras.classifier.manifest import FORMAT_VERSION, manifest, names_in, refusing_damage
from gps_keras.classifier.model import Model
from gps_keras.classifier.statistics import Statistics
from gps_keras.classifier.trained import LEARNER, TrainedModel
from gps_keras.core.confidence import Calibration, LinearClassifier
from gps_keras.storage.places import MANIFEST, holds_model
from gps_keras.storage.record import Record
from gps_keras.storage.run_folder import CHECKSUM, checksum
from gps_keras.utils import atomic
from gps_keras.utils.atomic import PARTIAL, replacing
from gps_keras.utils.errors import ModelError
from gps_keras.utils.text import reason

Receipt = Mapping[str, Any]
"""Of a change that must not be made twice: its `key`, its `request` and its `answer`."""

_STATE, _PENDING = "state.npz", PARTIAL + MANIFEST
_CALIBRATION_ARRAYS = ("centres", "usual_scores")
_OWN_FILE = re.compile(rf"({re.escape(PARTIAL)})?{files.NAME}")
_MOST_RECEIPTS = 1000


def read(folder: Path) -> tuple[Model, str]:
    """The model and its revision. A writer may be at work, and need not be waited for."""
    listed = manifest(folder)
    try:
        with refusing_damage(folder / MANIFEST):
            stored = {role: Stored(entry, folder) for role, entry in listed["files"].items()}
            return unpacked(listed, stored), listed["revision"]
    except FileNotFoundError as error:
        if manifest(folder)["revision"] != listed["revision"]:
            return read(folder)
        raise ModelError(f"{error.filename} is missing. Copy the whole folder again.") from None


def check_writable(folder: Path) -> None:
    """Refuses a place where a model cannot be stored, or would be mixed with other files."""
    nearest = next(x for x in (folder.absolute(), *folder.absolute().parents) if os.path.lexists(x))
    if not nearest.is_dir() or not os.access(nearest, os.W_OK):
        raise ModelError(f"Cannot write a model to {folder}. Choose a folder that you may write.")
    names = [entry.name for entry in folder.iterdir()] if folder.exists() else []
    seen = [name for name in names if name[0] != "."]
    if not seen or holds_model(folder):
        return
    if not all(map(_OWN_FILE.fullmatch, seen)):
        raise ModelError(f"{folder} holds other files than a model's. Choose a new folder.")
    if _PENDING not in names:
        raise ModelError(f"{folder} has lost its {MANIFEST}. Restore it, or choose a new folder.")


@contextlib.contextmanager
def locked(folder: Path) -> Iterator[None]:
    """Keeps other writers out, and says so when it has to wait for one."""
    check_writable(folder)
    folder.mkdir(parents=True, exist_ok=True)
    with atomic.locked(folder / MANIFEST):
        _sweep(folder, _readable(folder, _PENDING).get("adds", ()))
        yield


def write(folder: Path, model: Model, receipt: Receipt | None = None) -> str:
    """Stores the model in a folder that is `locked`, and returns its revision."""
    (content, stored), old = packed(model), _readable(folder)
    wanted = [each.name for each in stored.values()]
    earlier = [*names_in(old), *old.get("replaces", ())]
    content |= {
        "follows": old.get("revision"),
        "adds": [name for name in wanted if not (folder / name).exists()],
        "replaces": [name for name in earlier if name not in wanted and (folder / name).exists()],
        "receipts": [*old.get("receipts", ()), *filter(None, [receipt])][-_MOST_RECEIPTS:],
    }
    content[CHECKSUM] = checksum(content)
    try:
        # It is written first and renamed last, so that it accounts for all that a kill may leave.
        with replacing(folder / MANIFEST) as pending:
            pending.write_text(json.dumps(content, indent=1) + "\n")
            for role, each in stored.items():
                if not each.is_at(folder / each.name):
                    before = old.get("files", {}).get(role, {}).get("name", MANIFEST)
                    with replacing(folder / each.name, like=folder / before) as scratch:
                        scratch.write_bytes(each.read())
    except OSError as error:
        message = f"Cannot write to {folder}: {reason(error)}. Any model there is as it was."
        raise OSError(error.errno, message) from error
    finally:
        _sweep(folder, content["adds"])
    return content[CHECKSUM][:16]


def _sweep(folder: Path, added: Collection[str]) -> None:
    """Removes the files that the last change replaced, and those that a failed one `added`."""
    listed = _readable(folder)
    # In a folder that is damaged or half copied, an earlier state may be the only one.
    is_whole = listed and all((folder / name).exists() for name in names_in(listed))
    if holds_model(folder) and not is_whole:
        return
    spent = {*listed.get("replaces", ()), *added}.difference(names_in(listed))
    for file in folder.iterdir():
        if _OWN_FILE.fullmatch(file.name) and (file.name in spent or file.name[0] == "."):
            # Windows cannot remove a file that is open. The next change will.
            with contextlib.suppress(OSError):
                file.unlink()


def _readable(folder: Path, name: str = MANIFEST) -> Mapping[str, Any]:
    with contextlib.suppress(FileNotFoundError, ModelError):
        return manifest(folder, name)
    return {}


def packed(model: Model) -> tuple[dict[str, Any], dict[str, Stored]]:
    """The content of model.json, and the files that it lists."""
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
    np.savez(state := io.BytesIO(), **arrays)  # type: ignore[arg-type]
    stored[_STATE] = Stored.of(_STATE, state.getvalue())
    content = {
        "format_version": FORMAT_VERSION,
        "settings": {**model.settings, "image_size": model.side},
        "classes": model.classes,
        "labels": model.names,
        "has_forgotten": model.has_forgotten,
        **facts,
        "files": {role: each.entry for role, each in stored.items()},
    }
    return content, stored


def unpacked(listed: Mapping[str, Any], stored: dict[str, Stored]) -> Model:
    with np.load(io.BytesIO(stored[_STATE].read()), allow_pickle=False) as state:
        arrays = dict(state)
    names, counts = tuple(listed["labels"]), arrays["counts"]
    if sorted(listed["classes"].items()) != sorted(zip(names, counts.tolist(), strict=True)):
        raise ValueError("the state is of other classes")
    common = listed["settings"], names, counts, Record.from_arrays(arrays, "learnt")
    model: Model
    if "encoder" in listed:
        encoder, side = Encoder.opened(listed["encoder"], stored), listed["settings"]["image_size"]
        rule, shape = encoder.shrinkage, list(encoder.facts["image_shape"])
        size = arrays["vectors"].shape[1]
        has_weights = len(rule.part_weights) in (0, len(rule.part_sizes))
        if not (has_weights and shape == [side, side, 3] and encoder.size == size):
            raise ValueError("the state is of another encoder")
        model = FrozenModel(*common, encoder, Statistics.from_arrays(arrays), listed["cosine"])
    else:
        model = TrainedModel(*common, functools.cache(stored[LEARNER].load_learner))
    filings = Filings(arrays["filings"]) if "filings" in arrays else Filings()
    model = dataclasses.replace(model, has_forgotten=listed["has_forgotten"], filings=filings)
    if names:
        costs = zip(names, arrays.get("costs", ()), strict=False)
        model = model.with_costs({name: cost for name, cost in costs if cost != 1})
        own = {name: arrays[name] for name in _CALIBRATION_ARRAYS if name in arrays}
        calibration = Calibration(**own, **listed["calibration"])
        model.with_classifier(LinearClassifier(arrays["kernel"], arrays["bias"], calibration))
    return model
