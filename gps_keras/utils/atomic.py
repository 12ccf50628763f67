"""Writes that a crash cannot leave half done."""

import contextlib
import os
import shutil
from collections.abc import Iterator
from pathlib import Path


@contextlib.contextmanager
def replacing(target: Path) -> Iterator[Path]:
    """Yields a scratch path for a file or folder, and moves it onto `target` on success.

    Two writers of one target must hold a lock: they share the scratch name, so that a later
    write sweeps up after one that was killed.
    """
    # The suffix is kept because Keras picks the format by it.
    scratch = target.with_name(f".partial.{target.name}")
    _remove(scratch)
    try:
        yield scratch
        for path in scratch.rglob("*") if scratch.is_dir() else [scratch]:
            if path.is_file():
                with path.open("rb+") as file:
                    os.fsync(file.fileno())
        if scratch.is_dir():
            _remove(target)
        scratch.replace(target)
        # The new name is on disk only once its folder is. Windows cannot open a folder.
        with contextlib.suppress(OSError):
            folder = os.open(target.parent, os.O_RDONLY)
            try:
                os.fsync(folder)
            finally:
                os.close(folder)
    finally:
        _remove(scratch)


def write_text(target: Path, text: str) -> None:
    """Replaces `target` with `text` in UTF-8."""
    with replacing(target) as scratch:
        scratch.write_text(text, encoding="utf-8")


def _remove(path: Path) -> None:
    if path.is_dir():
        shutil.rmtree(path)
    else:
        path.unlink(missing_ok=True)
