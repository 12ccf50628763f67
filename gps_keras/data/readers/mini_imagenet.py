"""Mini-ImageNet as pickles, as CSV files beside `images/`, or as class folders.

Its `train`, `val` and `test` are few-shot splits, each with its own classes. They are joined, and
100 of each class's 600 images are held out.
"""

import dataclasses
from collections.abc import Iterator

import numpy as np

from gps_keras.data.io.pickles import read_pickle
from gps_keras.data.io.text import WNID, read_labels
from gps_keras.data.io.tree import File, Folder, MissingFile, normalised
from gps_keras.data.readers import class_folders, layouts
from gps_keras.data.source import Benchmark, ClassFilter, Sample, Source
from gps_keras.utils.errors import InputError
from gps_keras.utils.text import counted, reason

BENCHMARK = Benchmark(
    "mini_imagenet", 84, tasks=10, classes=100, min_train_images=50_000, test_images=10_000
)
_TEST_SHARE = 1 / 6
_PICKLES = r"mini.?imagenet.cache.(train|val|validation|test)\.pkl"
_TABLES = r"(train|val|test)\.csv"


def recognises(folder: Folder) -> bool:
    if folder.files_named(_PICKLES):
        return True
    # Many other data sets have a train.csv and an images/, but not these file names.
    return bool(folder.files_named(_TABLES)) and any(
        images.files_named(rf"{WNID}_?\d+\.\w+") for images in folder.folders_named("images")
    )


def read(root: Folder, wanted: ClassFilter) -> Source:
    if parts := root.files_named(_PICKLES):
        parts.sort(key=lambda file: file.position)
        source = Source(lambda: (sample for file in parts for sample in _unpickled(file)), parts)
    else:
        parts = root.files_named(_TABLES)
        source = _from_tables(parts, root.folders_named("images")[0])
    notes = source.notes
    if len(parts) < 3:
        notes += (f"Found only {len(parts)} of Mini-ImageNet's train, val and test files.",)
    return dataclasses.replace(source, test_share=_TEST_SHARE, notes=notes)


def read_folders(root: Folder, wanted: ClassFilter) -> Source:
    """Joins splits that share no class, and keeps those that someone has already made ours."""
    root = class_folders.unwrap(root)
    splits = root.folders_named(class_folders.ANY_SPLIT)
    names = [folder.name for folder in class_folders.classes_in(splits)]
    if names and len(names) == len(set(names)):
        source = class_folders.from_splits(splits, [], wanted)
    else:
        source = layouts.read(root, wanted)
    return dataclasses.replace(source, test_share=_TEST_SHARE)


def _from_tables(tables: list[File], folder: Folder) -> Source:
    images = {normalised(file.name): file for file in folder.files}
    labels = {name: wnid for table in tables for name, wnid in read_labels(table).items()}
    samples = [
        Sample(images.get(name) or MissingFile(f"{folder.path}/{name}"), wnid)
        for name, wnid in labels.items()
    ]
    unlisted = len(images.keys() - labels.keys())
    notes = [f"Left out {counted(unlisted, 'file')} that no CSV file lists."] if unlisted else []
    return Source.of_files(samples, tables, notes)


def _unpickled(file: File) -> Iterator[Sample]:
    images, rows_of_class = read_pickle(file, "image_data", "class_dict")
    try:
        images = np.asarray(images)
        if images.ndim != 4 or images.shape[3] != 3:
            raise ValueError(f"image_data has the shape {images.shape}, not (N, 84, 84, 3)")
        if not (images.min() >= 0 and 1 < images.max() <= 255):
            raise ValueError("its pixels are not in the range 0 to 255")
        for wnid, rows in rows_of_class.items():
            for row in rows:
                yield Sample(images[row].astype(np.uint8), normalised(str(wnid)))
    except (ValueError, TypeError, IndexError, AttributeError) as error:
        raise InputError(
            f"{file.path} is not a Mini-ImageNet cache: {reason(error)}. Fetch it again."
        ) from error
