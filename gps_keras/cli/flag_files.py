"""Reading --flagfile as people write it, where absl takes each whole line for one flag."""

import os
import re
import shlex
import sys
from collections.abc import Iterator, Sequence
from pathlib import Path

from gps_keras.utils.errors import InputError
from gps_keras.utils.system import expanded
from gps_keras.utils.text import decode_file, printable


def expand_flag_files(arguments: Sequence[str], reading: Sequence[Path] = ()) -> Iterator[str]:
    """`arguments`, with each --flagfile replaced by its flags."""
    rest = iter(arguments)
    for argument in rest:
        if argument == "--":
            yield from (argument, *rest)
        elif match := re.fullmatch(r"--?flagfile(?:=(.*))?", argument):
            file = expanded(next(rest, "") if match[1] is None else match[1])
            if file.resolve() not in reading:
                yield from expand_flag_files(list(_read(file)), [*reading, file.resolve()])
        else:
            yield argument


def _read(file: Path) -> Iterator[str]:
    try:
        text, _ = decode_file(file.read_bytes(), file)
    except OSError as error:
        raise InputError(f"Cannot read --flagfile={file}: {error.strerror}.") from error
    if not text.strip():
        print(printable(f"Warning: --flagfile={file} is empty."), file=sys.stderr)
    for number, line in enumerate(map(str.strip, text.splitlines()), 1):
        if line and not line.startswith(("#", "//")):
            try:
                yield from _words(line)
            except ValueError as error:
                raise InputError(
                    f"{file}, line {number}: {error}. Write one --name=value per line, and put a "
                    "value in quotes if it has spaces."
                ) from None


def _words(line: str) -> list[str]:
    value = line.partition("=")[2]
    is_shell = re.search(r"""^[-\w]+(\s|=["'\s])|\s(#|--\w|\\$)""", line)
    # An unquoted path may hold anything.
    if not line.startswith("-") or not is_shell or os.path.exists(value):  # noqa: PTH110
        return [line]
    lexer = shlex.shlex(re.sub(r"^([-\w]+)\s*=\s*(?![-#])", r"\1=", line), posix=True)
    lexer.whitespace_split, lexer.escape, lexer.commenters = True, "", ""
    words: list[str] = []
    while (word := lexer.get_token()) is not None and not word.startswith("#"):
        if word.startswith("--") or not words:
            words.append(word)
        elif word != "\\":
            if "=" in words[-1]:
                raise ValueError(f"{word!r} belongs to no flag")
            words[-1] += f"={word}"
    return words
