"""Dataclasses whose fields are arguments in Python and flags of a command."""

import dataclasses
from collections.abc import Sequence
from typing import Any

from gps_keras.utils.errors import InputError, require_count
from gps_keras.utils.messages import argument, message


def option(
    kind: type,
    default: Any,
    help: str,
    *,
    minimum: int = 1,
    choices: Sequence[str] = (),
    decides_result: bool = True,
) -> Any:
    """`kind` is the flag's type. A run resumes only if all that `decides_result` is the same."""
    checks = {"minimum": minimum, "choices": choices, "decides_result": decides_result}
    metadata = {"kind": kind, "help": help, **checks}
    return dataclasses.field(default=default, metadata=metadata, hash=False)


@dataclasses.dataclass(frozen=True)
class Options:
    """Checks each field against its `option`."""

    def __post_init__(self) -> None:
        for field in dataclasses.fields(self):
            if (value := getattr(self, field.name)) is not None:
                _check(argument(field.name), value, field.metadata)

    @classmethod
    def names(cls) -> list[str]:
        """The arguments in the order of a constructor's: any positional one comes first."""
        return [x.name for x in sorted(dataclasses.fields(cls), key=lambda x: bool(x.kw_only))]


def _check(name: str, value: object, rules: Any) -> None:
    if rules["kind"] is int:
        require_count(name, value, rules["minimum"])
    if isinstance(value, str) and (not value or "\n" in value or "\r" in value):
        template = "{name} is empty or holds a line break. Give it a plain value."
        raise InputError(message(template, name=name))
    if rules["choices"] and value not in rules["choices"]:
        *others, last = rules["choices"]
        template = "{name} must be {others} or {last}, but is {value!r}."
        raise InputError(
            message(template, name=name, others=", ".join(others), last=last, value=value)
        )
