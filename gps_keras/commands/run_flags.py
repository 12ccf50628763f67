"""The flags that set up a run, made from the fields of `RunConfig`."""

import dataclasses
from collections.abc import Collection, Sequence

from absl import flags

from gps_keras.errors import InputError
from gps_keras.runs.config import RunConfig

_DEFINERS = {
    str: flags.DEFINE_string,
    int: flags.DEFINE_integer,
    float: flags.DEFINE_float,
    bool: flags.DEFINE_boolean,
}


def define_run_flags(values: flags.FlagValues, leave_out: Collection[str] = ()) -> list[str]:
    """Adds a flag to `values` for each setting, and returns their names."""
    fields = [field for field in dataclasses.fields(RunConfig) if field.name not in leave_out]
    for field in fields:
        define = _DEFINERS[field.metadata["kind"]]
        define(field.name, field.default, field.metadata["help"], flag_values=values)  # type: ignore[operator]
    return [field.name for field in fields]


def require_only_flags(arguments: Sequence[str]) -> None:
    if arguments:
        raise InputError(f"Unexpected argument {arguments[0]!r}. Write flags as --name=value.")
