"""Decoded data sets on disk: a folder each, with raw pixels and an index."""

import dataclasses
import hashlib
import itertools
import json
from pathlib import Path

import numpy as np

from gps_keras.data.cache import building
from gps_keras.data.cache.building import Index, Request
from gps_keras.data.source import ImageSet, Split
from gps_keras.utils import atomic
from gps_keras.utils.atomic import locked
from gps_keras.utils.errors import InputError
from gps_keras.utils.messages import as_flags, joined, message
from gps_keras.utils.progress import say
from gps_keras.utils.text import a_few, counted, reason

# Raise this whenever the same input would give other files: layout, decoding, order or split.
FORMAT_VERSION = 3
FOLDER_NAME = ".gps_keras_cache"
_PIXELS = "pixels.u8"
_INDEX = "index.json"


def cached(home: Path, request: Request) -> ImageSet:
    """Opens the cache under `home`, building it unless it has the data set's present stamp."""
    cache, stamp = home / FOLDER_NAME, request.found.stamp()
    try:
        cache.mkdir(parents=True, exist_ok=True)
        # Another entry may hold the same rows: a repeated run spells out the size that the first
        # one left open, and most sets have no near-copies to split differently.
        for size, released in itertools.product(
            {None, request.image_size}, {False, request.released_split}
        ):
            other = _entry(cache, request._replace(image_size=size, released_split=released))
            if other.exists():
                with locked(other):
                    index = _current_index(other, stamp, request)
                    if (
                        index
                        and request.image_size in (None, index.image_size)
                        and (released == request.released_split or not index.regrouped)
                    ):
                        return _open(other, index, request)
        entry = _entry(cache, request)
        with locked(entry):
            index = _current_index(entry, stamp, request) or _write(entry, stamp, request)
            return _open(entry, index, request)
    except OSError as error:
        cause = f"Cannot write the cache in {cache}: {reason(error)}."
        remedy = message("Make room, choose another {--data_dir}, or lower {--image_size}.")
        raise InputError(joined([cause, remedy])) from error


def _entry(cache: Path, request: Request) -> Path:
    found = request.found
    key = ascii((found.name, found.where, request.image_size, sorted(found.classes or ())))
    level, column, test_only, grouped, growing, image_column, several, _ = request.layout
    if level or column or test_only:
        key += f"Layout(class_folders={level!a}, label_column={column!a}, test_only={test_only})"
    key += "bicubic" * request.bicubic + "grouped" * grouped + "growing" * growing
    key += f"images in {image_column!a}" if image_column else ""
    key += "lone" * (level == "top" and not several) + "released" * request.released_split
    return cache / f"{found.name}-{hashlib.sha256(key.encode()).hexdigest()[:12]}"


def _current_index(entry: Path, stamp: str, request: Request) -> Index | None:
    try:
        stored = json.loads((entry / _INDEX).read_bytes())
        if stored["format_version"] != FORMAT_VERSION or stored["stamp"] != stamp:
            return None
        index = Index(**stored["index"])
        layout = index.class_names, index.train_counts, index.test_counts, index.image_size
        if building.fingerprint(entry / _PIXELS, *layout) != index.fingerprint:
            say(f"The cache in {entry} is damaged, so the images are decoded again.")
            (entry / _INDEX).unlink()
            return None
    except (OSError, ValueError, KeyError, TypeError):
        return None
    # Files that failed get another try before a refusal: the fault may have been the disk's.
    return index if request.skip_unreadable or not index.unreadable else None


def _write(entry: Path, stamp: str, request: Request) -> Index:
    with atomic.replacing(entry) as scratch:
        scratch.mkdir()
        index = building.build(request, scratch / _PIXELS)
        stored = {
            "format_version": FORMAT_VERSION,
            "source": request.found.where,
            "stamp": stamp,
            "index": dataclasses.asdict(index),
        }
        (scratch / _INDEX).write_text(json.dumps(stored), encoding="utf-8")
    return index


def _open(entry: Path, index: Index, request: Request) -> ImageSet:
    building.refuse_unreadable(index.unreadable, request)
    building.refuse_too_few(index.class_names, request)
    size = index.image_size
    pixels = np.memmap(entry / _PIXELS, dtype=np.uint8, mode="r").reshape(-1, size, size, 3)
    classes = np.arange(len(index.class_names), dtype=np.int64)
    train_count = sum(index.train_counts)
    use_groups = index.train_groups and not request.released_split
    groups = np.array(index.train_groups) if use_groups else None

    notes = [*request.found.notes, *index.notes]
    if index.unreadable:
        skipped = counted(len(index.unreadable), "unreadable image")
        notes.append(f"Skipped {skipped}: {a_few(index.unreadable, most=1)}.")
    if index.resized_by_guess and request.image_size is None:
        template = "Images are resized to {size} x {size}; {--image_size} chooses another size."
        notes.append(as_flags(message(template, size=size)))
    return ImageSet(
        name=index.name,
        class_names=tuple(index.class_names),
        train=Split(pixels[:train_count], np.repeat(classes, index.train_counts), groups=groups),
        test=Split(
            pixels[train_count:], np.repeat(classes, index.test_counts), tuple(index.test_origins)
        ),
        fingerprint=index.fingerprint,
        paper_tasks=index.paper_tasks,
        notes=tuple(notes),
        splits=index.splits,
        regrouped=index.regrouped or bool(index.train_groups),
    )
