"""The images of a run: those that it learns from, and those that it may be scored on."""

import dataclasses
import hashlib
import os
import zipfile
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from gps_keras.data import ImageSet, load_dataset
from gps_keras.data.catalog import resolved
from gps_keras.networks.encoder_names import is_pretrained
from gps_keras.runs import methods
from gps_keras.runs.config import RunConfig
from gps_keras.runs.folder import FORMAT_VERSION, LEARNT, RESULTS, read_results, read_settings
from gps_keras.runs.tasks import Task
from gps_keras.utils.atomic import replacing
from gps_keras.utils.errors import InputError, require_version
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


def load_data(config: RunConfig, min_classes: int = 2, test_only: bool = False) -> ImageSet:
    return load_dataset(
        config.dataset,
        data_dir=Path(config.data_dir) if config.data_dir else None,
        image_size=config.image_size,
        skip_unreadable=config.skip_unreadable,
        class_list=Path(config.class_list) if config.class_list else None,
        min_classes=min_classes,
        test_only=test_only,
        bicubic=is_pretrained(config.encoder),
        class_folders=config.class_folders,
        label_column=config.label_column,
    )


def load_test_data(config: RunConfig, run: Path, tasks: Sequence[Task] = ()) -> Unseen:
    """Images to score a run on: none that it was trained on, nor any that `tasks` train on."""
    config, ancestry, notes = with_absolute_paths(config), _ancestry(run), []
    settings = map(read_settings, ancestry.values())
    if own := next((each for each in settings if each.get("dataset") == config.dataset), None):
        names = ("data_dir", "class_list", "class_folders", "label_column", "skip_unreadable")
        as_read: dict[str, Any] = {n: getattr(config, n) or own.get(n) for n in names}
        data = load_data(dataclasses.replace(config, **as_read), min_classes=1)
    else:
        data = load_data(config, min_classes=1, test_only=True)
        if bare := next((x for x in (run, *ancestry) if not (x / LEARNT).is_file()), None):
            notes.append(f"{bare} has no {LEARNT}, so its training images would pass for new ones.")
    seen = np.isin(_hashes(data.test.images), learnt_hashes(run, tasks))
    if seen.all():
        raise InputError(f"The model was trained on every image of {config.dataset}. Give others.")
    if seen.any():
        notes.append(f"Left out {counted(seen.sum(), 'image')} that the model was trained on.")
    return Unseen(data, np.flatnonzero(~seen), notes)


def overlap_notes(earlier_run: Path, tasks: Sequence[Task]) -> Iterable[str]:
    """Says how many of a continuing run's images were trained on before."""
    learnt = learnt_hashes(earlier_run)
    for split, effect in (
        ("train", "so they count twice"),
        ("test", "which flatters the accuracy"),
    ):
        if count := np.isin(_task_hashes(tasks, split), learnt).sum():
            images = counted(count, "training image" if split == "train" else "test image")
            yield f"An earlier run was trained on {images} of this one, {effect}."


def learnt_hashes(run: Path | None, tasks: Sequence[Task] = ()) -> np.ndarray:
    """A hash of each training image of `tasks`, and of a finished run and those before it."""
    hashes = _task_hashes(tasks, "train")
    if not run or not (file := run / LEARNT).is_file():
        return hashes
    try:
        with file.open("rb") as stream, np.load(stream, allow_pickle=False) as stored:
            version, earlier = int(stored["format_version"]), stored["hashes"]
    except (OSError, ValueError, KeyError, EOFError, TypeError, zipfile.BadZipFile) as error:
        raise InputError(f"{file} is damaged. Restore it, or delete it.") from error
    require_version(file, version, FORMAT_VERSION)
    return np.union1d(earlier, hashes)


def write_learnt(run: Path, hashes: np.ndarray) -> None:
    with replacing(run / LEARNT) as scratch:
        np.savez(scratch, format_version=FORMAT_VERSION, hashes=hashes)


def _task_hashes(tasks: Sequence[Task], split: str) -> np.ndarray:
    parts = (getattr(task, split) for task in tasks)
    return _hashes(part.images[row] for part in parts for row in np.unique(part.rows))


def _hashes(images: Iterable[np.ndarray]) -> np.ndarray:
    """Of the pixels at the model's size, so that names, labels and containers do not matter."""
    return np.frombuffer(b"".join(hashlib.sha256(x.data).digest()[:8] for x in images), "<u8")


def _ancestry(run: Path) -> dict[Path, dict[str, Any]]:
    """The results of a run, and of those that it continues, as far as they still exist."""
    found: dict[Path, dict[str, Any]] = {}
    while run not in found and (run / RESULTS).is_file():
        found[run] = read_results(run)
        run = Path(found[run]["config"].get("continue_from") or run)
    return found
