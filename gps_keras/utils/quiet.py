"""Hiding what libraries warn of or write to stderr, in any thread."""

import contextlib
import os
import re
import sys
import tempfile
import threading
import warnings
from collections.abc import Iterator

from gps_keras.utils.forking import PerProcess

# A process has one stderr. A second thread would take the first one's file for the real one.
_turn = PerProcess(threading.RLock)


@contextlib.contextmanager
def stderr_held_back() -> Iterator[None]:
    """Shows what the block wrote to stderr only if it fails. Some lines ignore the log level."""
    with _turn(), contextlib.ExitStack() as stack:
        held = None
        # Without a console there is nothing to hide, and without a temporary folder no place.
        with contextlib.suppress(AttributeError, OSError, ValueError):
            sys.stderr.flush()
            stack.callback(os.close, original := os.dup(2))
            held = stack.enter_context(tempfile.TemporaryFile())
            stack.callback(os.dup2, original, 2)
            stack.callback(sys.stderr.flush)
            os.dup2(held.fileno(), 2)
        try:
            yield
        except Exception:
            if held:
                held.seek(0)
                os.write(original, held.read())
            raise


@contextlib.contextmanager
def warnings_ignored(package: str) -> Iterator[None]:
    """Unlike `warnings.catch_warnings`, this undoes nothing that another thread sets meanwhile."""
    filters: list = warnings.filters  # type: ignore[assignment]
    filters.insert(0, own := ("ignore", None, Warning, re.compile(rf"{package}\b"), 0))
    try:
        yield
    finally:
        with contextlib.suppress(ValueError):
            filters.remove(own)
