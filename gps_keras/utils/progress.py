"""Progress and waiting, shown on stderr."""

import contextlib
import sys
import time
from collections.abc import Callable, Iterator

from tqdm import tqdm

_SECONDS_BEFORE_A_BAR, _SECONDS_BETWEEN_LINES = 2, 15


def say(line: str) -> None:
    # A program may have no console, or one that is closed.
    with contextlib.suppress(AttributeError, OSError, ValueError):
        sys.stderr.write(line + "\n")
        sys.stderr.flush()


@contextlib.contextmanager
def progress(
    title: str, total: int | None, unit: str, done: int = 0, announced: bool = False
) -> Iterator[Callable[[int], object]]:
    """Yields a function that counts work done. Off a terminal it writes whole lines, for a log.

    Work that ends soon shows nothing, unless it is `announced`.
    """
    shown = time.monotonic()

    def log(count: int) -> None:
        nonlocal done, shown
        done += count
        if time.monotonic() - shown >= _SECONDS_BETWEEN_LINES:
            shown, of = time.monotonic(), f" of {total:,}" if total else ""
            say(f"{title}: {done:,}{of} {unit}")

    if not sys.stderr or sys.stderr.closed or not sys.stderr.isatty():
        if announced:
            say(f"{title}...")
        yield log
        return
    with tqdm(
        desc=title,
        total=total,
        initial=done,
        unit=f" {unit}",
        unit_scale=unit == "B",
        leave=False,
        delay=0 if announced else _SECONDS_BEFORE_A_BAR,
    ) as bar:
        yield bar.update
