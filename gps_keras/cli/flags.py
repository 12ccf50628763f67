"""A command's flags as a table, and parsing and explaining them."""

import dataclasses
import difflib
import textwrap
from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

from absl import flags

from gps_keras.cli.flag_files import expand_flag_files
from gps_keras.utils.errors import InputError
from gps_keras.utils.options import Options, kind_of


class Flag(NamedTuple):
    """Its type is that of `default`, unless `kind` says. A list is a flag that can be repeated."""

    help: str
    default: Any = None
    kind: type | None = None
    choices: Sequence[str] = ()
    alias: str = ""


Flags = dict[str, Flag]

_DEFINERS: dict[type, Any] = {
    int: flags.DEFINE_integer,
    float: flags.DEFINE_float,
    bool: flags.DEFINE_boolean,
    list: flags.DEFINE_multi_string,
}


def flags_of(kind: type[Options], names: Iterable[str] | None = None, **help: str) -> Flags:
    """These options, or all, each with its own `help` if that is given."""
    fields = {field.name: field for field in dataclasses.fields(kind)}
    return {
        x.name: Flag(help.get(x.name, x.metadata["help"]), x.default, kind_of(x))
        for x in map(fields.__getitem__, kind.names() if names is None else names)
    }


def parse(argv: Sequence[str], table: Flags) -> tuple[flags.FlagValues, list[str]]:
    values = flags.FlagValues()
    for name, flag in table.items():
        if flag.choices:
            flags.DEFINE_enum(name, flag.default, flag.choices, flag.help, flag_values=values)
        else:
            define = _DEFINERS.get(flag.kind or type(flag.default), flags.DEFINE_string)
            define(name, flag.default, flag.help, flag_values=values)
        if flag.alias:
            flags.DEFINE_alias(flag.alias, name, flag_values=values)
    try:
        return values, values([argv[0], *expand_flag_files(argv[1:])])[1:]
    except flags.UnrecognizedFlagError as error:
        close = difflib.get_close_matches(error.flagname, list(values), n=1)
        remedy = f"Did you mean --{close[0]}?" if close else "See --help."
        raise InputError(f"There is no flag {'--' + error.flagname!r}. {remedy}") from None
    except flags.Error as error:
        raise InputError(f"{error}. See --help.") from None


def help_text(usage: str, table: Flags) -> str:
    flagfile = Flag("Read flags from this file, one per line. Later flags win.")
    lines = [usage.strip(), ""]
    for name, flag in (table | {"flagfile": flagfile}).items():
        start = f"  --{name:<22}"
        lines += textwrap.wrap(flag.help, 96, initial_indent=start, subsequent_indent=" " * 26)
        if flag.alias:
            lines.append(f"  --{flag.alias:<22}Alias for --{name}.")
    return "\n".join(lines)


def flag_values(values: flags.FlagValues, names: Iterable[str]) -> dict[str, Any]:
    return {name: values[name].value for name in names}


def require_only_flags(arguments: Sequence[str]) -> None:
    if arguments:
        raise InputError(f"Unexpected argument {arguments[0]!r}. Write flags as --name=value.")
