"""Notes: sentences that a user should read, and that stop nothing.

They are Python warnings, unless a command or a request listens for them. Unlike
`warnings.catch_warnings`, a listener hears only its own thread.
"""

import contextlib
import contextvars
import inspect
import warnings
from collections.abc import Callable, Iterator
from typing import Any

Listener = Callable[[str], object]

_listener = contextvars.ContextVar[Listener | None]("listener", default=None)
_PASSED_OVER = ("gps_keras", "contextlib")


class Remark(str):
    """A note that cautions of nothing, and so never becomes a warning."""


def note(text: str) -> None:
    if text:
        (_listener.get() or _warn)(text)


@contextlib.contextmanager
def notes_to(listener: Listener) -> Iterator[None]:
    token = _listener.set(listener)
    try:
        yield
    finally:
        _listener.reset(token)


def with_notes(work: Callable[[], Any]) -> tuple[Any, list[str]]:
    """The result of `work`, and each of its notes once."""
    heard: list[str] = []
    with notes_to(heard.append):
        return work(), list(dict.fromkeys(heard))


@contextlib.contextmanager
def warning_afterwards() -> Iterator[None]:
    """Where nobody listens, warns of each note once, and only if the block succeeds."""
    held: list[str] = []
    with notes_to(_listener.get() or held.append):
        yield
    for text in dict.fromkeys(held):
        _warn(text)


def _warn(text: str) -> None:
    """Points at the caller's own line."""
    frame, level = inspect.currentframe(), 1
    while frame and frame.f_globals.get("__name__", "").split(".")[0] in _PASSED_OVER:
        frame, level = frame.f_back, level + 1
    if not isinstance(text, Remark):
        warnings.warn(text, stacklevel=level)
