"""Progress on stderr, for work that may turn out to be long."""

import contextlib
import sys
import time
from collections.abc import Callable, Iterator

from tqdm import tqdm

_SECONDS_BEFORE_A_BAR, _SECONDS_BETWEEN_LINES = 2, 15


@contextlib.contextmanager
def slow_progress(title: str, total: int | None, unit: str) -> Iterator[Callable[[int], object]]:
    """Yields a function that counts work done. Off a terminal it writes whole lines, for a log."""
    done, shown = 0, time.monotonic()

    def log(count: int) -> None:
        nonlocal done, shown
        done += count
        if time.monotonic() - shown >= _SECONDS_BETWEEN_LINES:
            shown, of = time.monotonic(), f" of {total:,}" if total else ""
            print(f"{title}: {done:,}{of} {unit}", file=sys.stderr, flush=True)

    if not sys.stderr.isatty():
        yield log
        return
    with tqdm(
        desc=title, total=total, unit=f" {unit}", leave=False, delay=_SECONDS_BEFORE_A_BAR
    ) as bar:
        yield bar.update
