"""From the value of --dataset to a decoded data set."""

import contextlib
import dataclasses
import re
from pathlib import Path

from gps_keras.data import catalog, locations
from gps_keras.data.cache.building import Request
from gps_keras.data.cache.store import cached
from gps_keras.data.catalog import NAMED_SETS, TFDS_PREFIX, NamedSet, resolved, short_name
from gps_keras.data.io import archives
from gps_keras.data.io.download import fetch
from gps_keras.data.io.text import read_lines, read_names
from gps_keras.data.io.tree import DiskFile, DiskFolder
from gps_keras.data.readers import demo, layouts, tfds
from gps_keras.data.source import ImageSet, Layout, Source, stamp_of
from gps_keras.utils.errors import InputError
from gps_keras.utils.system import absolute
from gps_keras.utils.text import reason, some

MAX_IMAGE_SIZE = 4096


def load_dataset(
    dataset: str | None,
    *,
    data_dir: Path | None = None,
    image_size: int | None = None,
    skip_unreadable: bool = False,
    class_list: Path | None = None,
    min_classes: int = 2,
    class_folders: str | None = None,
    label_column: str | None = None,
    test_only: bool = False,
    bicubic: bool = False,
) -> ImageSet:
    """Finds or downloads a data set, decodes it unless it is cached, and maps it into memory.

    Args:
        dataset: A name, `tfds:NAME`, or the path of a folder, an archive or a table of labels.
            None is the demo.
        data_dir: Where named sets are looked for, and where downloads and the cache go if it can
            be written. None is the user's cache folder.
        image_size: The side of the square that images are stretched to. None is the set's own.
        skip_unreadable: Leave out images that cannot be decoded, in place of refusing the set.
        class_list: A text file that names the classes to keep, one a line.
        min_classes: Refuse a set with fewer classes.
        class_folders: Where folders are nested, whether the "top" or the "innermost" ones are the
            classes. None is "top", unless those could be splits.
        label_column: The heading or number of the column of a CSV or TSV file that has the classes.
        test_only: Read the test split alone, or take every image for a test if there is none.
        bicubic: Enlarge small images with that filter, as a run on a pretrained network does.

    Returns:
        The images and labels of both splits, with notes on how they were read.

    Raises:
        InputError: With the cause and the remedy.
    """
    if image_size is not None and not 1 <= image_size <= MAX_IMAGE_SIZE:
        raise InputError(f"--image_size must be from 1 to {MAX_IMAGE_SIZE}, not {image_size}.")
    dataset = demo.NAME if dataset is None else str(dataset)
    if class_folders not in (None, "top", "innermost"):
        raise InputError(f"--class_folders must be top or innermost, but is {class_folders!r}.")
    listed = DiskFile(str(absolute(class_list))) if class_list else None
    classes, layout = (
        read_names(listed) if listed else None,
        Layout(class_folders, label_column, test_only),
    )
    request = Request(
        dataset, dataset, image_size, classes, skip_unreadable, min_classes, layout, bicubic
    )
    try:
        found = _load(request, absolute(data_dir or locations.default_data_dir()))
    except OSError as error:
        raise InputError(
            f"Cannot reach {error.filename or dataset}: {reason(error)}. "
            "Check --dataset and --data_dir."
        ) from error
    if unsure := [
        x for _, x in (read_lines(listed, True) if listed else ()) if re.match(r"#\S", x)
    ]:
        note = f"Read as comments in the class list: {some(unsure)}. Put a class in double quotes."
        return dataclasses.replace(found, notes=(*found.notes, note))
    return found


def _load(request: Request, data_dir: Path) -> ImageSet:
    dataset = resolved(request.name)
    home = locations.writable_home(data_dir)
    if dataset == demo.NAME:
        return cached(home, request, demo.stamp(), demo.read)
    if dataset.startswith(TFDS_PREFIX):
        return _load_tfds(dataset.removeprefix(TFDS_PREFIX), None, request, data_dir)
    if dataset in NAMED_SETS:
        return _load_named(
            NAMED_SETS[dataset], dataclasses.replace(request, name=dataset), data_dir
        )
    path = Path(dataset)
    if not dataset or not path.exists():
        raise InputError(
            f"--dataset={request.name} is neither an existing path nor a known name. Give an image "
            f"folder, its zip or tar, tfds:NAME, or one of {demo.NAME}, {', '.join(NAMED_SETS)}."
        )
    return _load_path(path, None, dataclasses.replace(request, name=short_name(path.name)), home)


def _load_named(named: NamedSet, request: Request, data_dir: Path) -> ImageSet:
    home = locations.writable_home(data_dir)
    path = locations.find(data_dir, named.patterns, named.is_in)
    if path is None and home != data_dir:
        path = locations.find(home, named.patterns, named.is_in)
    if path is None and named.tfds_name and tfds.prepared_in(named.tfds_name, data_dir):
        return _load_tfds(named.tfds_name, named, request, data_dir)
    if path is None and not named.downloads:
        raise InputError(
            f"{request.name} is not in {data_dir} and cannot be downloaded automatically.\n"
            f"{named.how_to_get}, or point --data_dir at a copy."
        )
    path = path or fetch(named.downloads, home)
    image_set = _load_path(path, named, request, home)
    return dataclasses.replace(image_set, notes=(f"Read from {path}.", *image_set.notes))


def _load_path(path: Path, named: NamedSet | None, request: Request, home: Path) -> ImageSet:
    path = path.resolve()
    request = dataclasses.replace(request, where=str(path))
    reader = named and named.benchmark.name
    is_table = not named and re.fullmatch(r".*\.([ct]sv|txt)", path.name, re.IGNORECASE)
    if path.is_dir() or is_table:
        source = (
            catalog.read_tree(DiskFolder(path), named, request.classes, request.layout)
            if path.is_dir()
            else layouts.read(
                DiskFolder(path.parent), request.classes, request.layout, DiskFile(str(path))
            )
        )
        stamp = stamp_of((file.path for file in source.files), reader, source.notes, source.splits)
        return cached(home, request, stamp, lambda: source)
    # An archive is opened only if the cache is stale: merely listing a compressed tar is slow.
    with contextlib.ExitStack() as stack:

        def read() -> Source:
            root = stack.enter_context(archives.open_archive(path))
            return catalog.read_tree(root, named, request.classes, request.layout)

        return cached(home, request, stamp_of([str(path)], reader), read)


def _load_tfds(name: str, named: NamedSet | None, request: Request, data_dir: Path) -> ImageSet:
    benchmark = named.benchmark if named else None
    folder, source = tfds.read(name, data_dir, benchmark, request.classes)
    short = request.name if named else short_name(name.partition(":")[0])
    request = dataclasses.replace(request, name=short, where=str(folder))
    stamp = stamp_of((file.path for file in source.files), source.benchmark)
    return cached(locations.writable_home(data_dir), request, stamp, lambda: source)
