"""A run's record of the images that it has learnt, and what a continuing run leaves out."""

import collections
import dataclasses
import zipfile
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from gps_keras.data import ImageSet, Split
from gps_keras.models import folder as model_folder
from gps_keras.models.model import Tell
from gps_keras.models.record import UNKNOWN, Record, image_hashes
from gps_keras.runs.folder import FORMAT_VERSION, LEARNT, MODEL, recorded_hash
from gps_keras.runs.tasks import Task
from gps_keras.utils.atomic import replacing
from gps_keras.utils.errors import InputError, require_version
from gps_keras.utils.text import counted


def read_record(folder: Path, tell: Tell) -> Record:
    """Of a model folder, or of a finished run and the runs before it."""
    if model_folder.holds_model(folder):
        return model_folder.read(folder)[0].record
    if not (file := folder / LEARNT).is_file():
        tell(f"{folder} has no {LEARNT}, so its training images would pass for new ones.")
        return Record.of_hashes()
    try:
        with file.open("rb") as stream, np.load(stream, allow_pickle=False) as arrays:
            stored = dict(arrays)
        require_version(file, int(stored["format_version"]), FORMAT_VERSION)
        record = Record.of_hashes(stored["hashes"], stored.get("labels", UNKNOWN))
    except InputError:
        raise
    except (OSError, ValueError, KeyError, EOFError, TypeError, zipfile.BadZipFile) as error:
        raise InputError(f"{file} is damaged. Restore it, or delete it.") from error
    if MODEL in stored and recorded_hash(folder) not in (None, str(stored[MODEL])):
        raise InputError(f"{file} belongs to another run. Copy the whole run folder again.")
    return record


def write_record(run: Path, record: Record, model_hash: str) -> None:
    arrays = {"hashes": record.hashes, "labels": record.labels, MODEL: np.array(model_hash)}
    with replacing(run / LEARNT) as scratch:
        np.savez(scratch, format_version=FORMAT_VERSION, **arrays)  # type: ignore[arg-type]


def with_tasks(record: Record, tasks: Sequence[Task]) -> Record:
    """With the training images of `tasks` too."""
    for task in tasks:
        rows, first = np.unique(task.train.rows, return_index=True)
        hashes = image_hashes(task.train.images[row] for row in rows)
        record = record.joined(Record.of_hashes(hashes, task.train.labels[first]))
    return record[np.unique(record.hashes, return_index=True)[1]]


def unlearnt_part(
    data: ImageSet, record: Record, known: Sequence[str], max_classes: int | None, tell: Tell
) -> ImageSet:
    """The classes that have new training images, without the images that are in `record`."""
    rows = [record.find(image_hashes(split.images)) for split in (data.train, data.test)]
    labels, places = np.concatenate([data.train.labels, data.test.labels]), np.concatenate(rows)
    old = places >= 0
    pairs = collections.Counter(zip(record.labels[places[old]], labels[old], strict=True))
    moves = [
        f"{count:,} from {known[was]!r} to {data.class_names[now]!r}"
        for (was, now), count in pairs.most_common()
        if was != UNKNOWN and known[was] != data.class_names[now]
    ]
    moved = (
        f" Some are now under another class ({', '.join(moves[:5])}), and keep the earlier one. "
        "`gps-keras learn` moves them."
    ) * bool(moves)
    classes = np.unique(data.train.labels[rows[0] < 0])
    classes = classes[classes < (max_classes or len(data.class_names))]
    if not len(classes):
        raise InputError(f"The model has already learnt every training image of --dataset.{moved}")
    if old.any():
        tell(f"Left out {counted(old.sum(), 'image')} that the model has already learnt.{moved}")
    # The images stay where they are. Those left out get a label past the last class.
    mapping = np.full(len(data.class_names), len(classes))
    mapping[classes] = np.arange(len(classes))

    def rest(split: Split, found: np.ndarray) -> Split:
        return dataclasses.replace(
            split, labels=np.where(found < 0, mapping[split.labels], len(classes))
        )

    names = tuple(data.class_names[label] for label in classes)
    train, test = rest(data.train, rows[0]), rest(data.test, rows[1])
    return dataclasses.replace(data, class_names=names, train=train, test=test)
