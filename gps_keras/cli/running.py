"""Defining and parsing a command's flags, and ending it with the right words and status."""

import dataclasses
import difflib
import functools
import io
import os
import re
import signal
import sys
import textwrap
from collections.abc import Callable, Iterable, Sequence
from typing import Any

from absl import flags

from gps_keras.cli.flag_files import expand_flag_files
from gps_keras.cli.startup import prepare_tensorflow
from gps_keras.utils.errors import InputError, RunError
from gps_keras.utils.messages import as_flags
from gps_keras.utils.notes import Listener, notes_to
from gps_keras.utils.options import Options
from gps_keras.utils.progress import say
from gps_keras.utils.text import printable

# absl adds these to the help of a flag that has choices, or that can be repeated.
_ABSL_WORDS = re.compile(r"^<\S+>: |;\s+repeat this option.*")


def run_command(
    argv: Sequence[str], usage: str, values: flags.FlagValues, body: Callable[[list[str]], None]
) -> int:
    """Parses `argv` into `values`, calls `body` with the other arguments, returns the status."""
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            # A file or a pipe must keep names that the system's code page lacks.
            encoding = None if stream.isatty() else "utf-8"
            stream.reconfigure(encoding=encoding, errors="backslashreplace")
    try:
        if {"-h", "-help", "--help", "--helpfull", "--helpshort"} & set(argv[1:]):
            print(_help(usage, values))
        else:
            prepare_tensorflow()
            with notes_to(_printing_once()):
                body(_parse(argv, values))
        sys.stdout.flush()
    except InputError as error:
        lines = error.message.as_flags.split("\n")
        print("Error:", "\n".join(map(printable, lines)), file=sys.stderr)
        return 2
    except RunError as error:
        print(error, file=sys.stderr)
        return error.status
    except KeyboardInterrupt:
        print("Interrupted.", file=sys.stderr)
        return 128 + signal.SIGINT
    except BrokenPipeError:
        # Python would try the pipe once more on its way out.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 1
    except OSError as error:
        print(f"Error: {error}", file=sys.stderr)
        return 1
    return 0


def _printing_once() -> Listener:
    """Notes go to stderr, so that stdout holds the result alone."""
    return functools.cache(lambda text: say(printable(f"Note: {as_flags(text)}")))


def _parse(argv: Sequence[str], values: flags.FlagValues) -> list[str]:
    try:
        return values([argv[0], *expand_flag_files(argv[1:])])[1:]
    except flags.UnrecognizedFlagError as error:
        close = difflib.get_close_matches(error.flagname, list(values), n=1)
        remedy = f"Did you mean --{close[0]}?" if close else "See --help."
        raise InputError(f"There is no flag {'--' + error.flagname!r}. {remedy}") from None
    except flags.Error as error:
        raise InputError(f"{str(error).removeprefix('ERROR:: ')}. See --help.") from None


def _help(usage: str, values: flags.FlagValues) -> str:
    entries = [(name, _ABSL_WORDS.sub("", values[name].help or "")) for name in values]
    entries.append(("flagfile", "Read flags from this file, one per line. Later flags win."))
    lines = [usage.strip(), ""]
    for name, text in entries:
        lines += textwrap.wrap(
            text, 96, initial_indent=f"  --{name:<22}", subsequent_indent=" " * 26
        )
    return "\n".join(lines)


_DEFINERS = {
    str: flags.DEFINE_string,
    int: flags.DEFINE_integer,
    float: flags.DEFINE_float,
    bool: flags.DEFINE_boolean,
}


def define_flags(
    values: flags.FlagValues, kind: type[Options], names: Iterable[str] | None = None, **help: str
) -> None:
    """Adds a flag for each of these options, or for all, with its own `help` if that is given."""
    fields = {field.name: field for field in dataclasses.fields(kind)}
    for field in map(fields.__getitem__, kind.names() if names is None else names):
        define, text = _DEFINERS[field.metadata["kind"]], field.metadata["help"]
        define(field.name, field.default, help.get(field.name, text), flag_values=values)  # type: ignore[operator]


def flag_values(values: flags.FlagValues, names: Iterable[str]) -> dict[str, Any]:
    return {name: values[name].value for name in names}


def require_only_flags(arguments: Sequence[str]) -> None:
    if arguments:
        raise InputError(f"Unexpected argument {arguments[0]!r}. Write flags as --name=value.")
