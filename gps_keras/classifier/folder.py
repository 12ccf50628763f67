"""The model folder. Each file has a name of its own, and replacing model.json commits them all."""

import contextlib
import dataclasses
import functools
import io
import json
import os
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from gps_keras.classifier import files
from gps_keras.classifier.encoder import Encoder
from gps_keras.classifier.files import Stored
from gps_keras.classifier.frozen import FrozenModel
from gps_keras.classifier.model import Model
from gps_keras.classifier.statistics import Statistics
from gps_keras.classifier.trained import LEARNER, TrainedModel
from gps_keras.core.confidence import Calibration, LinearClassifier
from gps_keras.storage.places import MANIFEST, holds_model
from gps_keras.storage.record import Record
from gps_keras.utils import atomic
from gps_keras.utils.atomic import replacing, write_text
from gps_keras.utils.errors import InputError, require_version
from gps_keras.utils.text import reason

FORMAT_VERSION = 4

_STATE = "state.npz"
_CALIBRATION_ARRAYS = ("centres", "usual_scores")
_OWN_FILE = re.compile(rf"(\.partial\.)?{files.NAME}")


def manifest(folder: Path) -> dict[str, Any]:
    file = folder / MANIFEST
    try:
        content = json.loads(file.read_bytes())
        require_version(file, content["format_version"], FORMAT_VERSION)
        names = [entry["name"] for entry in content["files"].values()]
        if not all(re.fullmatch(files.NAME, name) for name in names):
            raise ValueError("it lists another file")
        # The state's name is new with every change.
        return content | {"revision": content["files"][_STATE]["name"]}
    except InputError:
        raise
    except (ValueError, LookupError, TypeError, AttributeError) as error:
        raise InputError(f"{file} is damaged or is not a model's. Restore it.") from error


def read(folder: Path) -> tuple[Model, str]:
    """The model and its revision. A writer may be at work, and need not be waited for."""
    listed = manifest(folder)
    try:
        stored = {role: Stored(entry, folder) for role, entry in listed["files"].items()}
        return unpacked(listed, stored), listed["revision"]
    except FileNotFoundError as error:
        if manifest(folder)["revision"] != listed["revision"]:
            return read(folder)
        raise InputError(f"{error.filename} is missing. Copy the whole folder again.") from None
    except (KeyError, TypeError) as error:
        raise InputError(f"{folder / MANIFEST} is damaged. Restore it.") from error


def check_writable(folder: Path) -> None:
    """Refuses a place where a model cannot be stored, or would be mixed with other files."""
    nearest = next(x for x in (folder.absolute(), *folder.absolute().parents) if os.path.lexists(x))
    if not nearest.is_dir() or not os.access(nearest, os.W_OK):
        raise InputError(f"Cannot write a model to {folder}. Choose a folder that you may write.")
    names = [entry.name for entry in folder.iterdir()] if folder.exists() else []
    if MANIFEST not in names and not all(n[0] == "." or _OWN_FILE.fullmatch(n) for n in names):
        raise InputError(f"{folder} holds other files than a model's. Choose a new folder.")


@contextlib.contextmanager
def locked(folder: Path) -> Iterator[None]:
    """Keeps other writers out, and says so when it has to wait for one."""
    check_writable(folder)
    folder.mkdir(parents=True, exist_ok=True)
    with atomic.locked(folder / MANIFEST):
        yield


def write(folder: Path, model: Model) -> str:
    """Stores the model in a folder that is `locked`, and returns its revision."""
    content, stored = packed(model)
    try:
        for each in stored.values():
            file = folder / each.name
            if not file.exists() or file.stat().st_size != each.entry["bytes"]:
                with replacing(file) as scratch:
                    scratch.write_bytes(each.read())
        write_text(folder / MANIFEST, json.dumps(content, indent=1) + "\n")
    except OSError as error:
        message = f"Cannot write to {folder}: {reason(error)}. Any model there is as it was."
        raise OSError(error.errno, message) from error
    finally:
        _sweep(folder)
    return stored[_STATE].name


def _sweep(folder: Path) -> None:
    """Removes what earlier states and failed writes have left."""
    # Windows cannot remove a file that is open. A later write will.
    with contextlib.suppress(OSError, InputError):
        entries = manifest(folder)["files"].values() if holds_model(folder) else ()
        listed = {entry["name"] for entry in entries}
        for file in folder.iterdir():
            if _OWN_FILE.fullmatch(file.name) and file.name not in listed:
                file.unlink()


def packed(model: Model) -> tuple[dict[str, Any], dict[str, Stored]]:
    """The content of model.json, and the files that it lists."""
    facts, arrays, stored = model.contents()
    arrays |= {"counts": model.counts, **model.record.arrays("learnt")}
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
        **facts,
        "files": {role: each.entry for role, each in stored.items()},
    }
    return content, stored


def unpacked(listed: dict[str, Any], stored: dict[str, Stored]) -> Model:
    with np.load(io.BytesIO(stored[_STATE].read()), allow_pickle=False) as state:
        arrays = dict(state)
    names, counts = tuple(listed["classes"]), arrays["counts"]
    if list(listed["classes"].values()) != counts.tolist():
        raise KeyError("classes")
    common = listed["settings"], names, counts, Record.from_arrays(arrays, "learnt")
    model: Model
    if "encoder" in listed:
        encoder = Encoder.opened(listed["encoder"], stored)
        model = FrozenModel(
            *common, encoder, Statistics.from_arrays(arrays), listed.get("cosine", False)
        )
    else:
        model = TrainedModel(*common, functools.cache(stored[LEARNER].load_learner))
    if names:
        costs = zip(names, arrays.get("costs", ()), strict=False)
        model = model.with_costs({name: cost for name, cost in costs if cost != 1})
        own = {name: arrays[name] for name in _CALIBRATION_ARRAYS if name in arrays}
        calibration = Calibration(**own, **listed["calibration"])
        model.with_classifier(LinearClassifier(arrays["kernel"], arrays["bias"], calibration))
    return model
