"""Errors that a user can act on."""

import math
import numbers
from collections.abc import Sequence
from typing import Any, Self

from gps_keras.utils.messages import Message, joined, message


class InputError(ValueError):
    """Bad data or settings. The message names the cause and the remedy.

    Commands print it without a traceback and exit with status 2.
    """

    # AutoGraph, as in `Dataset.map`, turns an error with any other constructor into its own.
    __init__ = Exception.__init__

    @classmethod
    def of(cls, template: str, /, **values: object) -> Self:
        """For words that name arguments, as `message` takes them."""
        return cls(message(template, **values))

    @property
    def message(self) -> Message:
        return joined(x if isinstance(x, str) else str(x) for x in self.args)

    @property
    def arguments(self) -> tuple[str, ...]:
        """The names of the arguments that the message speaks of."""
        return self.message.arguments


class ModelError(InputError):
    """The model or its files are at fault, and not what was asked of it."""


class RunError(RuntimeError):
    """A run stopped before its end. The message says why and what was kept."""

    def __init__(self, message: str, status: int = 1) -> None:
        super().__init__(message)
        self.status = status


def install_extra(name: str) -> str:
    """The remedy for a missing library."""
    return f'Install gps-keras again with the extra {name}: in a clone, pip install ".[{name}]"'


def require_count(name: str, value: object, minimum: int = 1) -> int:
    """Returns `value` as an int, if it is a whole number of at least `minimum`."""
    if isinstance(value, bool) or not isinstance(value, numbers.Integral) or int(value) < minimum:
        template = "{name} must be a whole number of at least {minimum}, but is {value!r}."
        raise InputError.of(template, name=name, minimum=minimum, value=value)
    return int(value)


def require_choice(name: str, value: Any, choices: Sequence[str]) -> str:
    """Returns `value`, if it is one of `choices`."""
    if value not in choices:
        *others, last = choices
        template = "{name} must be {others} or {last}, but is {value!r}."
        raise InputError.of(template, name=name, others=", ".join(others), last=last, value=value)
    return value


def require_version(what: object, found: object, newest: int) -> None:
    """Refuses stored data whose format this release does not know."""
    if not isinstance(found, int) or not 1 <= found <= newest:
        raise InputError(
            f"{what} has format version {found!r}, and this release reads up to {newest}. "
            "Upgrade gps-keras."
        )


def require_number(name: str, value: float, low: float = 0, high: float = math.inf) -> float:
    """Returns `value`, if it is finite and from `low` to `high`."""
    if not (math.isfinite(value) and low <= value <= high):
        span = f"at least {low:g}" if high == math.inf else f"from {low:g} to {high:g}"
        raise InputError(f"{name} must be {span}, but is {value}.")
    return value
