"""Putting Ctrl-C and SIGTERM off until work can be saved."""

import contextlib
import signal
import threading
import time
from collections.abc import Iterator


@contextlib.contextmanager
def deferring(signals: list[int], only_the_first: bool = False) -> Iterator[None]:
    """Adds each signal to `signals` in place of acting on it. Only the main thread gets any."""
    first_at = 0.0

    def defer(number: int, frame: object) -> None:
        nonlocal first_at
        first_at = first_at or time.monotonic()
        # A terminal and a wrapping script may both deliver the same signal, moments apart.
        if not signals or time.monotonic() - first_at > 1:
            signals.append(number)
        if only_the_first and len(signals) > 1:
            handlers.close()
            signal.raise_signal(number)

    with contextlib.ExitStack() as handlers:
        if threading.current_thread() is threading.main_thread():
            for number in (signal.SIGINT, signal.SIGTERM):
                handlers.callback(signal.signal, number, signal.signal(number, defer))
        yield
