"""Where data sets are looked for, and where downloads and caches may be written."""

import contextlib
import os
import re
from collections.abc import Callable, Iterator
from pathlib import Path

import platformdirs

from gps_keras.data.io import archives
from gps_keras.data.io.tree import DiskFolder, File, Folder
from gps_keras.utils.errors import InputError


def default_data_dir() -> Path:
    """The user's cache folder for this package."""
    return platformdirs.user_cache_path("gps_keras", appauthor=False)


def writable_home(data_dir: Path) -> Path:
    """`data_dir` if it is a folder that can be written or made, else the user's cache folder."""
    nearest = next(path for path in (data_dir, *data_dir.parents) if os.path.lexists(path))
    # The mode is checked too, so that root respects a folder marked read-only.
    if nearest.is_dir() and os.access(nearest, os.W_OK) and nearest.stat().st_mode & 0o222:
        return data_dir
    return default_data_dir()


def squeezed(name: str) -> str:
    """A name without case or punctuation, so that `CIFAR-100` and `cifar_100` are alike."""
    return re.sub(r"[^a-z0-9]", "", name.lower())


def find(
    data_dir: Path, patterns: tuple[str, ...], holds_set: Callable[[Folder, bool], bool]
) -> Path | None:
    """Looks for a data set in `data_dir` itself, then one and two levels below it.

    Args:
        patterns: How its squeezed name may start, best first.
        holds_set: Judges a folder, given whether its name is a likely one.
    """
    if data_dir.is_file():
        return data_dir

    def rank(entry: File | Folder) -> int | None:
        name = squeezed(entry.name)
        return next((i for i, pattern in enumerate(patterns) if re.match(pattern, name)), None)

    def fits(entry: File | Folder) -> bool:
        if isinstance(entry, File):
            return re.search(f"{archives.SUFFIX}$", entry.name, re.IGNORECASE) is not None
        with contextlib.suppress(InputError):
            return holds_set(entry, rank(entry) is not None)
        return False

    if not data_dir.is_dir():
        return None
    root = DiskFolder(data_dir)
    for level in _levels(root):
        likely = [(place, entry) for entry in level if (place := rank(entry)) is not None]
        likely.sort(key=lambda pair: (pair[0], isinstance(pair[1], File), pair[1].path))
        for _, entry in likely:
            if fits(entry):
                return Path(entry.path)
        if fits(root):
            return data_dir
    return None


def _levels(root: Folder) -> Iterator[list[File | Folder]]:
    yield list(root.entries.values())
    deeper: list[File | Folder] = []
    for folder in root.folders:
        # Other people's folders on a shared disk may be closed.
        with contextlib.suppress(InputError):
            deeper += folder.entries.values()
    yield deeper
