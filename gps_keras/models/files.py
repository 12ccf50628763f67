"""The content of one file of a model folder, which outlives the folder."""

import io
import secrets
import tempfile
import threading
import weakref
import zlib
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import IO, Any

from gps_keras.utils.errors import InputError

NAME = r"(encoder|learner|state)-[0-9a-f]{16}\.(keras|tflite|npz)"


class Stored:
    """Holds its file open, so that another process may replace the folder's model meanwhile.

    Attributes:
        entry: What model.json lists: its name, which no other content has, its size and checksum.
    """

    def __init__(self, entry: Mapping[str, Any], stream: IO[bytes], place: Path = Path()) -> None:
        self.entry, self.name = dict(entry), str(entry["name"])
        self._stream, self._path, self._lock = stream, place / self.name, threading.Lock()
        weakref.finalize(self, stream.close)
        if stream.seek(0, io.SEEK_END) != entry["bytes"]:
            raise self._damaged()

    @classmethod
    def of(cls, role: str, content: bytes) -> "Stored":
        """`role` is a file name such as "state.npz"."""
        name = role.replace(".", f"-{secrets.token_hex(8)}.")
        entry = {"name": name, "bytes": len(content), "crc32": zlib.crc32(content)}
        return cls(entry, io.BytesIO(content))

    @classmethod
    def written_by(cls, role: str, write: Callable[[Path], None]) -> "Stored":
        with tempfile.TemporaryDirectory() as scratch:
            write(Path(scratch, role))
            return cls.of(role, Path(scratch, role).read_bytes())

    def read(self) -> bytes:
        with self._lock:
            self._stream.seek(0)
            content = self._stream.read()
        if zlib.crc32(content) != self.entry["crc32"]:
            raise self._damaged()
        return content

    def _damaged(self) -> InputError:
        return InputError(f"{self._path} is damaged or half copied. Copy the whole folder again.")
