"""State that a forked process must not take over, since a fork copies only one thread."""

import ctypes
import os
import weakref
from collections.abc import Callable
from typing import Generic, TypeVar

from gps_keras.utils.errors import RunError

Value = TypeVar("Value")


class PerProcess(Generic[Value]):
    """Calling it gives this process's own value, such as a lock or a pool of threads."""

    def __init__(self, make: Callable[[], Value]) -> None:
        self._make = make
        self._values: dict[int, Value] = {}
        _alive.add(self)

    def __call__(self) -> Value:
        if (process := os.getpid()) not in self._values:
            self._values.setdefault(process, self._make())
        return self._values[process]


_alive = weakref.WeakSet[PerProcess]()


def _never_free_the_parents() -> None:
    """Freeing a pool, even on the way out, would wait for threads that the child does not have."""
    for each in _alive:
        ctypes.pythonapi.Py_IncRef(ctypes.py_object(each._values))


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_never_free_the_parents)


_first_user: dict[str, int] = {}


def require_own_tensorflow() -> None:
    """Call it before each use of TensorFlow, which would wait for its parent's threads for ever."""
    if _first_user.setdefault("tensorflow", os.getpid()) != os.getpid():
        raise RunError(
            "This needs TensorFlow, which does not work in a process that was forked after it "
            "started. Fork before the model's first use, or start workers by 'spawn'."
        )
