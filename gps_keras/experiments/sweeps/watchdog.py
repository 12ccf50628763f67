"""Stopping a run's process with the sweep that started it, so that it is never left behind.

The sweep holds the other end of the run's standard input. That pipe closes when the sweep wants
the run to stop, and also when the sweep or its Ray worker dies, even by SIGKILL.
"""

import contextlib
import os
import signal
import threading
import time
from collections.abc import Iterator

import filelock

VARIABLE = "GPS_KERAS_SWEEP_LOCK"
"""Set by a sweep. It names a lock file that the attempts at one run hold in turn."""

_SECONDS_TO_STOP = 240
_SECONDS_TO_WAIT = _SECONDS_TO_STOP + 60


@contextlib.contextmanager
def watching_the_sweep() -> Iterator[None]:
    """Under a sweep, waits for an earlier attempt to end, and stops when the pipe closes."""
    lock_file = os.environ.pop(VARIABLE, None)
    with contextlib.ExitStack() as stack:
        if lock_file:
            threading.Thread(target=_stop_when_released, daemon=True).start()
            # After the wait, the run folder's own lock refuses the run in the usual words.
            with contextlib.suppress(filelock.Timeout):
                stack.enter_context(filelock.FileLock(lock_file, timeout=_SECONDS_TO_WAIT))
        yield


def _stop_when_released() -> None:
    while os.read(0, 1):
        pass
    os.kill(os.getpid(), signal.SIGTERM)
    time.sleep(_SECONDS_TO_STOP)
    os._exit(128 + signal.SIGTERM)
