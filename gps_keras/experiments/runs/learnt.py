"""What a run adds to the record of learnt images, and what a continuing run leaves out."""

import collections
import dataclasses
from collections.abc import Sequence

import numpy as np
from PIL import Image

from gps_keras.data import ImageSet, Split
from gps_keras.data.near_copies import sketch
from gps_keras.experiments.runs.tasks import Task
from gps_keras.storage.record import UNKNOWN, Record, image_hashes
from gps_keras.utils.errors import InputError
from gps_keras.utils.notes import note
from gps_keras.utils.text import counted


def with_tasks(record: Record, tasks: Sequence[Task], sketched: bool = False) -> Record:
    """With the training images of `tasks` too. If `sketched`, it will know their near-copies."""
    for task in tasks:
        rows, first = np.unique(task.train.rows, return_index=True)
        hashes = image_hashes(task.train.images[row] for row in rows)
        new = Record.of_hashes(hashes, task.train.labels[first])
        for place, row in enumerate(rows if sketched else ()):
            new.sketches[place] = list(sketch(Image.fromarray(task.train.images[row])))
        record = record.joined(new)
    return record[np.unique(record.hashes, return_index=True)[1]]


def unlearnt_part(
    data: ImageSet, record: Record, known: Sequence[str], max_classes: int | None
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
    moved = ""
    if moves:
        moved = (
            f" Some are now under another class ({', '.join(moves[:5])}), and keep the earlier "
            "one. `gps-keras learn` moves them."
        )
    classes = np.unique(data.train.labels[rows[0] < 0])
    classes = classes[classes < (max_classes or len(data.class_names))]
    if not len(classes):
        raise InputError(f"The model has already learnt every training image of --dataset.{moved}")
    if old.any():
        note(f"Left out {counted(old.sum(), 'image')} that the model has already learnt.{moved}")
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
