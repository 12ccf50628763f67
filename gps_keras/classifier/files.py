"""The content of one file of a model folder, which outlives the folder."""

import hashlib
import io
import mmap
import os
import tempfile
import weakref
import zlib
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import IO, TYPE_CHECKING, Any

from gps_keras.storage.keras_files import load_keras, repeatable
from gps_keras.utils.errors import ModelError
from gps_keras.utils.system import regular

if TYPE_CHECKING:
    from gps_keras.core.stream_model import StreamModel

NAME = r"(encoder|learner|state|vectors|scatter|history)-[0-9a-f]{16}\.(keras|tflite|np[yz]|jsonl)"


class Stored:
    """Holds its file open, so that another process may replace the folder's model meanwhile.

    Attributes:
        entry: What model.json lists: its name, which no other content has, its size and checksum.
    """

    def __init__(self, entry: Mapping[str, Any], source: bytes | Path) -> None:
        """`source` is the content, or the folder that has the file."""
        self.entry, self.name = dict(entry), str(entry["name"])
        self._content: bytes | IO[bytes]
        if isinstance(source, bytes):
            self._content, self._path, size = source, Path(self.name), len(source)
        else:
            self._path = source / self.name
            self._content = file = regular(self._path).open("rb")
            weakref.finalize(self, file.close)
            size = file.seek(0, io.SEEK_END)
        if size != entry["bytes"]:
            raise self._damaged()

    @classmethod
    def of(cls, role: str, content: bytes) -> "Stored":
        """`role` is a file name such as "state.npz". Equal contents get equal names."""
        name = role.replace(".", f"-{hashlib.sha256(content).hexdigest()[:16]}.")
        return cls({"name": name, "bytes": len(content), "crc32": zlib.crc32(content)}, content)

    @classmethod
    def saved_by(cls, role: str, write: Callable[[Path], None]) -> "Stored":
        """`write` saves a `.keras` file."""
        with tempfile.TemporaryDirectory() as scratch:
            write(Path(scratch, role))
            return cls.of(role, repeatable(Path(scratch, role).read_bytes()))

    def read(self) -> bytes:
        if isinstance(self._content, bytes):
            return self._content
        if zlib.crc32(content := _whole(self._content)) != self.entry["crc32"]:
            raise self._damaged()
        return content

    def is_at(self, file: Path) -> bool:
        if not file.is_file():
            return False
        if not isinstance(self._content, bytes) and os.path.samestat(
            file.stat(), os.fstat(self._content.fileno())
        ):
            return True
        return file.stat().st_size == self.entry["bytes"] and file.read_bytes() == self.read()

    def load_learner(self) -> "StreamModel":
        with tempfile.TemporaryDirectory() as scratch:
            (file := Path(scratch, self.name)).write_bytes(self.read())
            learner = load_keras(file, self.name)
        learner.jit_compile = learner.suits_xla()  # The file has what suited another machine.
        return learner

    def __reduce__(self) -> tuple[Any, ...]:
        return Stored, (self.entry, self.read())

    def _damaged(self) -> ModelError:
        return ModelError(f"{self._path} is damaged or half copied. Copy the whole folder again.")


def _whole(file: IO[bytes]) -> bytes:
    """Through a map, since threads and forked processes share the file's position."""
    if not os.fstat(file.fileno()).st_size:
        return b""
    with mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_COPY) as mapped:
        return mapped[:]
