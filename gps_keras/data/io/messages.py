"""Progress and waiting, shown on stderr."""

import contextlib
import sys
from collections.abc import Callable, Iterator
from pathlib import Path

import filelock
from tqdm import tqdm


def say(line: str) -> None:
    print(line, file=sys.stderr, flush=True)


@contextlib.contextmanager
def progress(
    title: str, total: int | None, unit: str, done: int = 0
) -> Iterator[Callable[[int], object]]:
    """Yields a function that advances a bar. Off a terminal there is one plain line instead."""
    on_terminal = sys.stderr.isatty()
    if not on_terminal:
        say(f"{title}...")
    with tqdm(
        desc=title,
        total=total,
        initial=done,
        unit=unit,
        unit_scale=True,
        leave=False,
        disable=not on_terminal,
    ) as bar:
        yield bar.update


@contextlib.contextmanager
def locked(target: Path) -> Iterator[None]:
    """Keeps other processes away from `target`, and says so when it has to wait for one."""
    lock = filelock.FileLock(target.with_name(f".{target.name}.lock"))
    try:
        lock.acquire(timeout=2)
    except filelock.Timeout:
        say(f"Waiting for another process that is preparing {target}...")
        lock.acquire()
    try:
        yield
    finally:
        lock.release()
