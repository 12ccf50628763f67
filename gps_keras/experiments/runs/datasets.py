"""The images of a run: those that it learns from, and those that it may be scored on."""

import dataclasses
import os
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from gps_keras.data import ImageSet
from gps_keras.data.catalog import NAMED_SETS, resolved
from gps_keras.encoders.names import is_pretrained, located
from gps_keras.experiments.runs.config import RunConfig
from gps_keras.experiments.runs.learnt import with_tasks
from gps_keras.experiments.runs.tasks import Task
from gps_keras.methods.plugins import is_file
from gps_keras.storage.learnt import as_learnt
from gps_keras.storage.origin import Origin
from gps_keras.storage.record import image_hashes
from gps_keras.utils.errors import InputError
from gps_keras.utils.notes import notes_to
from gps_keras.utils.system import absolute, expanded
from gps_keras.utils.text import counted


class Unseen(NamedTuple):
    """The rows of a set's test split that a model was not trained on."""

    data: ImageSet
    rows: np.ndarray
    notes: list[str]


def is_named_set(config: RunConfig, data: ImageSet) -> bool:
    """Whether it is one of the paper's, by its name or by a path."""
    return config.dataset in NAMED_SETS or bool(data.paper_tasks)


def with_absolute_paths(config: RunConfig) -> RunConfig:
    """So that the run's inputs are found from any folder."""
    names = ["data_dir", "class_list", "continue_from"]
    names += ["plugin"] if is_file(config.plugin or "") else []
    names += ["class_order"] if os.path.isfile(expanded(config.class_order or "")) else []  # noqa: PTH113
    paths: dict[str, Any] = {n: str(absolute(path)) for n in names if (path := getattr(config, n))}
    if config.test_dataset:
        paths["test_dataset"] = resolved(config.test_dataset)
    return dataclasses.replace(
        config, dataset=resolved(config.dataset), encoder=located(config.encoder), **paths
    )


def load_data(config: RunConfig, growing: bool = False, **options: bool) -> ImageSet:
    """`options` are those of `load_dataset`."""
    return config.load(
        config.dataset,
        image_size=config.image_size,
        min_classes=1 if growing or options.get("test_only") else 2,
        growing=growing,
        bicubic=is_pretrained(config.encoder),
        **options,
    )


def load_test_data(config: RunConfig, earlier: Origin, tasks: Sequence[Task] = ()) -> Unseen:
    """Images to score a model on: none that it was trained on, nor any that `tasks` train on."""
    notes: list[str] = []
    with notes_to(notes.append):
        config, more = as_learnt(config.dataset, config, earlier.folder)
    record = earlier.record.joined(more)
    data = load_data(config, growing=True, test_only=True)
    seen = with_tasks(record, tasks).find(image_hashes(data.test.images)) >= 0
    if seen.all():
        raise InputError(f"The model was trained on every image of {config.dataset}. Give others.")
    if seen.any():
        notes.append(f"Left out {counted(seen.sum(), 'image')} that the model was trained on.")
    return Unseen(data, np.flatnonzero(~seen), notes)
