"""Files and folders that look the same on disk and inside an archive."""

import abc
import functools
import os
import re
import unicodedata
from collections.abc import Iterator
from pathlib import Path
from typing import IO

from gps_keras.utils.errors import InputError
from gps_keras.utils.text import reason

HEAD_BYTES = 16
_JUNK = {"__macosx", "thumbs.db", "desktop.ini", "@eadir", "$recycle.bin", "__pycache__", "icon\r"}


def is_junk(name: str) -> bool:
    """Whether a file or folder is hidden, or was left by an operating system."""
    # ".22 cal" and ".5 mm" are names that people give.
    return bool(re.match(r"\.(?!\d)", name)) or name.lower() in _JUNK


def normalised(name: str) -> str:
    """One spelling for accents, which macOS stores apart from their letters."""
    return unicodedata.normalize("NFC", name)


class File(abc.ABC):
    """A readable file. `path` is for messages; an archive is read fastest by rising `position`."""

    __slots__ = ("path", "position")

    def __init__(self, path: str, position: int = 0) -> None:
        self.path = path
        self.position = position

    @property
    def name(self) -> str:
        return self.path.replace(os.sep, "/").rpartition("/")[2]

    @abc.abstractmethod
    def open(self) -> IO[bytes]: ...

    @abc.abstractmethod
    def size(self) -> int: ...

    def head(self) -> bytes:
        with self.open() as stream:
            return stream.read(HEAD_BYTES)

    def read(self, limit: int = 10**9) -> bytes:
        if self.size() > limit:
            raise OSError(f"larger than the limit of {limit // 10**6:,} MB")
        with self.open() as stream:
            return stream.read()


class DiskFile(File):
    __slots__ = ()

    def open(self) -> IO[bytes]:
        return Path(self.path).open("rb")

    def size(self) -> int:
        return Path(self.path).stat().st_size


class MissingFile(File):
    """A file that an index names but that is not there; it is reported as unreadable."""

    __slots__ = ()

    def open(self) -> IO[bytes]:
        raise FileNotFoundError("listed, but missing")

    def size(self) -> int:
        return 0


class Folder:
    """A folder's entries by name, without junk."""

    def __init__(self, path: str, name: str) -> None:
        self.path = path
        self.name = normalised(name)
        self.hidden_folders: set[str] = set()

    @functools.cached_property
    def entries(self) -> "dict[str, File | Folder]":
        return {}

    @property
    def files(self) -> list[File]:
        return [entry for _, entry in sorted(self.entries.items()) if isinstance(entry, File)]

    @property
    def folders(self) -> "list[Folder]":
        return [entry for _, entry in sorted(self.entries.items()) if isinstance(entry, Folder)]

    def files_named(self, pattern: str) -> list[File]:
        return [file for file in self.files if re.fullmatch(pattern, file.name, re.IGNORECASE)]

    def folders_named(self, pattern: str) -> "list[Folder]":
        return [each for each in self.folders if re.fullmatch(pattern, each.name, re.IGNORECASE)]

    def walk(self) -> Iterator[File]:
        """Every file at any depth, in sorted order."""
        for _, entry in sorted(self.entries.items()):
            if isinstance(entry, Folder):
                yield from entry.walk()
            else:
                yield entry

    def unwrappings(self) -> "Iterator[Folder]":
        """This folder, then its only sub-folder, and so on down."""
        yield self
        if len(folders := self.folders) == 1:
            yield from folders[0].unwrappings()


class DiskFolder(Folder):
    """Listed on first use, so that a hundred classes can be taken from a thousand cheaply."""

    def __init__(self, path: Path, ancestors: tuple[Path, ...] = ()) -> None:
        super().__init__(str(path), path.name)
        self._ancestors = ancestors

    @functools.cached_property
    def entries(self) -> dict[str, File | Folder]:
        lineage = (*self._ancestors, Path(self.path).resolve())
        entries: dict[str, File | Folder] = {}
        try:
            with os.scandir(self.path) as listing:
                for entry in listing:
                    if is_junk(entry.name):
                        self.hidden_folders.update([entry.name] if entry.is_dir() else [])
                        continue
                    # A broken link is kept so that it gets reported.
                    if (entry.is_symlink() and not Path(entry).exists()) or entry.is_file():
                        entries[entry.name] = DiskFile(entry.path)
                    # A link back to an ancestor would never end.
                    elif entry.is_dir() and Path(entry).resolve() not in lineage:
                        entries[entry.name] = DiskFolder(Path(entry), lineage)
        except OSError as error:
            raise InputError(
                f"Cannot list {self.path}: {reason(error)}. Check its permissions."
            ) from error
        return entries
