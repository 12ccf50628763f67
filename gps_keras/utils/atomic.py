"""Writes that a crash cannot leave half done, and locks that let writers take turns."""

import contextlib
import errno
import os
import shutil
import tempfile
from collections.abc import Iterator
from pathlib import Path

import filelock

from gps_keras.utils.progress import say

PARTIAL = ".partial."
_NO_ROOM = (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)


@contextlib.contextmanager
def replacing(target: Path, like: Path | None = None) -> Iterator[Path]:
    """Yields a scratch path for a file or folder, and moves it onto `target` on success.

    It gets the mode and the owner of `target`, or of `like`, where that exists.
    Two writers of one target must hold a lock: they share the scratch name, so that a later
    write sweeps up after one that was killed.
    """
    # The suffix is kept because Keras picks the format by it.
    scratch, like = target.with_name(PARTIAL + target.name), like or target
    _remove(scratch)
    try:
        if like.is_file():
            scratch.touch(like.stat().st_mode & 0o666 | 0o600)
        yield scratch
        for path in scratch.rglob("*") if scratch.is_dir() else [scratch]:
            if path.is_file():
                with path.open("rb+") as file:
                    os.fsync(file.fileno())
        _copy_access(like, scratch)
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


def _copy_access(source: Path, target: Path) -> None:
    # Only root may give a file away, and some file systems have neither owners nor modes.
    with contextlib.suppress(OSError):
        own = source.stat()
        target.chmod(own.st_mode & (0o7777 if target.is_dir() else 0o777))
        if hasattr(os, "chown"):
            os.chown(target, -1 if os.geteuid() else own.st_uid, own.st_gid)


def _remove(path: Path) -> None:
    if path.is_dir() and not path.is_symlink():
        shutil.rmtree(path)
    else:
        path.unlink(missing_ok=True)


def why_no_room(error: BaseException, folder: Path, size: int) -> str | None:
    """The system's words, if `error` came of a full disk, or if `size` more bytes do not fit.

    TensorFlow's errors do not keep the system's number, which a trial write finds again.
    """
    cause: BaseException | None = error
    while cause and getattr(cause, "errno", None) not in _NO_ROOM:
        cause = cause.__cause__ or cause.__context__
    if not cause:
        try:
            with tempfile.TemporaryFile(dir=folder) as trial:
                trial.write(os.urandom(size))
                trial.flush()
                os.fsync(trial.fileno())
        except OSError as failure:
            cause = failure
    number = getattr(cause, "errno", 0)
    return os.strerror(number) if number in _NO_ROOM else None


@contextlib.contextmanager
def locked(target: Path) -> Iterator[None]:
    """Keeps other processes away from `target`, and says so when it has to wait for one."""
    # Whoever may write the folder may take its lock.
    mode = target.parent.stat().st_mode & 0o666
    lock = filelock.FileLock(target.with_name(f".{target.name}.lock"), mode=mode)
    try:
        lock.acquire(timeout=2)
    except filelock.Timeout:
        say(f"Waiting for another process that is preparing {target}...")
        lock.acquire()
    try:
        yield
    finally:
        lock.release()
