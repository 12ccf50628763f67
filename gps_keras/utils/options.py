"""Dataclasses whose fields are arguments in Python and flags of a command."""

import dataclasses
from collections.abc import Sequence
from typing import Any

from gps_keras.utils.errors import InputError, require_choice, require_count
from gps_keras.utils.messages import argument


def option(
    help: str,
    default: Any = None,
    minimum: int = 1,
    choices: Sequence[str] = (),
    decides_result: bool = True,
) -> Any:
    """A run resumes only if all that `decides_result` is the same."""
    rules = {"help": help, "minimum": minimum, "choices": choices, "decides_result": decides_result}
    return dataclasses.field(default=default, metadata=rules, hash=False)


def kind_of(field: dataclasses.Field[Any]) -> type:
    """The type of its flag."""
    return next((x for x in (bool, int, float) if field.type in (x, x | None)), str)


@dataclasses.dataclass(frozen=True)
class Options:
    """Checks each field against its `option`."""

    def __post_init__(self) -> None:
        for field in dataclasses.fields(self):
            if (value := getattr(self, field.name)) is not None:
                _check(field, value)

    @classmethod
    def names(cls) -> list[str]:
        """The arguments in the order of a constructor's: any positional one comes first."""
        return [x.name for x in sorted(dataclasses.fields(cls), key=lambda x: bool(x.kw_only))]


def _check(field: dataclasses.Field[Any], value: object) -> None:
    name, rules = argument(field.name), field.metadata
    if kind_of(field) is int:
        require_count(name, value, rules["minimum"])
    if isinstance(value, str) and (not value or "\n" in value or "\r" in value):
        template = "{name} is empty or holds a line break. Give it a plain value."
        raise InputError.of(template, name=name)
    if rules["choices"]:
        require_choice(name, value, rules["choices"])
