"""A run's record of the images that it has learnt."""

import dataclasses
import zipfile
from pathlib import Path
from typing import Any, TypeVar

import numpy as np

from gps_keras.data.catalog import resolved
from gps_keras.data.reading import Reading
from gps_keras.encoders.names import is_pretrained
from gps_keras.migrations.runs import training_images
from gps_keras.storage.places import holds_model
from gps_keras.storage.record import UNKNOWN, Record, image_hashes
from gps_keras.storage.run_folder import (
    FORMAT_VERSION,
    LEARNT,
    MODEL,
    RESULTS,
    differs,
    read_results,
    read_settings,
    recorded_hashes,
)
from gps_keras.utils.atomic import replacing
from gps_keras.utils.errors import InputError, require_version
from gps_keras.utils.notes import note
from gps_keras.utils.system import regular

Kind = TypeVar("Kind", bound=Reading)

_REMEDY = "Restore it, or delete it and repeat the run's command, which writes it again."


def read_record(folder: Path) -> Record:
    """Of a finished run and the runs before it. It is empty if the run has none."""
    if not (file := folder / LEARNT).is_file():
        return Record.of_hashes()
    if differs(folder, LEARNT):
        raise InputError(f"{file} is damaged, or belongs to another run. {_REMEDY}")
    try:
        with file.open("rb") as stream, np.load(stream, allow_pickle=False) as arrays:
            stored = dict(arrays)
        require_version(file, int(stored["format_version"]), FORMAT_VERSION)
        record = Record.of_hashes(stored["hashes"], stored.get("labels", UNKNOWN))
        record.sketches[:] = stored.get("sketches", record.sketches)
    except InputError:
        raise
    except (OSError, ValueError, KeyError, EOFError, TypeError, zipfile.BadZipFile) as error:
        raise InputError(f"{file} is damaged. {_REMEDY}") from error
    # Formats 2 and 3 have the model's hash here, and not this file's in the results.
    if MODEL in stored and recorded_hashes(folder).get(MODEL) not in (None, str(stored[MODEL])):
        raise InputError(f"{file} belongs to another run. Copy the whole run folder again.")
    return record


def write_record(run: Path, record: Record, sketched: bool) -> None:
    arrays: dict[str, Any] = {"sketches": record.sketches} if sketched else {}
    arrays |= {"hashes": record.hashes, "labels": record.labels}
    with replacing(run / LEARNT) as scratch:
        np.savez(scratch, format_version=FORMAT_VERSION, **arrays)


def note_if_unrecorded(folder: Path) -> None:
    if not (folder / LEARNT).is_file() and not holds_model(folder):
        note(f"{folder} has no {LEARNT}, so its training images would pass for new ones.")


def as_learnt(dataset: str | None, reading: Kind, run: Path) -> tuple[Kind, Record]:
    """For scoring a run's model: how to read the data, and learnt images that its record lacks.

    A data set that the run or an earlier one learnt from is read with the flags that it had then.
    """
    ancestry, record = _ancestry(run), Record.of_hashes()
    path = dataset and resolved(dataset)
    own = next((x for x, flags in ancestry.items() if path and flags.get("dataset") == path), None)
    if own:
        then = ancestry[own]
        flags: dict[str, Any] = {n: getattr(reading, n) or then.get(n) for n in Reading.names()}
        if not reading.class_list and flags["class_list"]:
            regular(Path(flags["class_list"]))
        reading = dataclasses.replace(reading, **flags)
        if not (own / LEARNT).is_file():
            bicubic = is_pretrained(then.get("encoder"))
            images = training_images(then["dataset"], reading, then["image_size"], bicubic)
            record = Record.of_hashes(image_hashes(images))
    for place in ancestry or [run]:
        if place != own:
            note_if_unrecorded(place)
    return reading, record


def _ancestry(run: Path) -> dict[Path, dict[str, Any]]:
    """The flags of a run, and of those that it continues, as far as they still exist."""
    found: dict[Path, dict[str, Any]] = {}
    while run not in found and (run / RESULTS).is_file():
        found[run] = read_settings(read_results(run))
        run = Path(found[run].get("continue_from") or run)
    return found
