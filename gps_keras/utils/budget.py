"""A share of RAM that threads take turns at."""

import contextlib
import threading
from collections.abc import Iterator


class Budget:
    def __init__(self, size: float) -> None:
        self._free, self._changed = size, threading.Condition()

    @contextlib.contextmanager
    def holding(self, size: float) -> Iterator[None]:
        """Waits until so much is free."""
        with self._changed:
            self._changed.wait_for(lambda: size <= self._free)
            self._free -= size
        try:
            yield
        finally:
            with self._changed:
                self._free += size
                self._changed.notify_all()
