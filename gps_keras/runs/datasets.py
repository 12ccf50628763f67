"""The images of a run: those that it learns from, and those that it may be scored on."""

import dataclasses
import os
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from gps_keras.data import ImageSet, load_dataset
from gps_keras.data.catalog import resolved
from gps_keras.models.model import Tell
from gps_keras.models.record import Record, image_hashes
from gps_keras.networks.encoder_names import is_pretrained
from gps_keras.runs import methods
from gps_keras.runs.config import READING, RunConfig
from gps_keras.runs.folder import LEARNT, RESULTS, read_results, read_settings
from gps_keras.runs.learnt import read_record, with_tasks
from gps_keras.runs.tasks import Task
from gps_keras.utils.errors import InputError
from gps_keras.utils.system import absolute, expanded
from gps_keras.utils.text import counted


class Unseen(NamedTuple):
    """The rows of a set's test split that a model was not trained on."""

    data: ImageSet
    rows: np.ndarray
    notes: list[str]


def with_absolute_paths(config: RunConfig) -> RunConfig:
    """So that the run's inputs are found from any folder."""
    names = ["data_dir", "class_list", "continue_from"]
    names += ["plugin"] if methods.is_file(config.plugin or "") else []
    names += ["class_order"] if os.path.isfile(expanded(config.class_order or "")) else []  # noqa: PTH113
    names += ["encoder"] if str(config.encoder).endswith(".keras") else []
    paths: dict[str, Any] = {n: str(absolute(path)) for n in names if (path := getattr(config, n))}
    if config.test_dataset:
        paths["test_dataset"] = resolved(config.test_dataset)
    return dataclasses.replace(config, dataset=resolved(config.dataset), **paths)


def load_data(config: RunConfig, growing: bool = False, **options: bool) -> ImageSet:
    """`options` are those of `load_dataset`."""
    arguments: dict[str, Any] = {name: getattr(config, name) for name in READING} | options
    return load_dataset(
        config.dataset,
        image_size=config.image_size,
        min_classes=1 if growing or options.get("test_only") else 2,
        growing=growing,
        bicubic=is_pretrained(config.encoder),
        **arguments,
    )


def as_learnt(config: RunConfig, run: Path, tell: Tell) -> tuple[RunConfig, Record]:
    """For scoring a model: how to read the data, and the images to leave out.

    A data set that the run or an earlier one learnt from is read with the flags that it had then.
    """
    config, ancestry = with_absolute_paths(config), _ancestry(run)
    settings = {place: read_settings(results) for place, results in ancestry.items()}
    own = next((place for place, x in settings.items() if x.get("dataset") == config.dataset), None)
    if own:
        flags: dict[str, Any] = {n: getattr(config, n) or settings[own].get(n) for n in READING}
        config = dataclasses.replace(config, **flags)
    record = Record.of_hashes()
    for place in [x for x in ancestry or [run] if x == run or not (x / LEARNT).is_file()]:
        if place == own and not (place / LEARNT).is_file():
            # Format 1 has no record, but its split can be made again.
            side, encoder = settings[own]["image_size"], settings[own].get("encoder")
            then = dataclasses.replace(config, image_size=side, encoder=encoder)
            train = load_data(then, growing=True, released_split=True).train
            record = record.joined(Record.of_hashes(image_hashes(train.images)))
        else:
            record = record.joined(read_record(place, tell))
    return config, record


def load_test_data(config: RunConfig, run: Path, tasks: Sequence[Task] = ()) -> Unseen:
    """Images to score a model on: none that it was trained on, nor any that `tasks` train on."""
    notes: list[str] = []
    config, record = as_learnt(config, run, notes.append)
    data = load_data(config, growing=True, test_only=True)
    seen = with_tasks(record, tasks).find(image_hashes(data.test.images)) >= 0
    if seen.all():
        raise InputError(f"The model was trained on every image of {config.dataset}. Give others.")
    if seen.any():
        notes.append(f"Left out {counted(seen.sum(), 'image')} that the model was trained on.")
    return Unseen(data, np.flatnonzero(~seen), notes)


def _ancestry(run: Path) -> dict[Path, dict[str, Any]]:
    """The results of a run, and of those that it continues, as far as they still exist."""
    found: dict[Path, dict[str, Any]] = {}
    while run not in found and (run / RESULTS).is_file():
        found[run] = read_results(run)
        run = Path(found[run]["config"].get("continue_from") or run)
    return found
