"""Errors and notes that name arguments, which Python and a command spell differently."""

import string
from collections.abc import Iterable
from typing import Any


class Message(str):
    """Reads as Python spells its arguments. An f-string makes plain text of it, so use `message`.

    Attributes:
        as_flags: The same words with each argument spelt as a flag.
        arguments: The names of those arguments.
    """

    as_flags: str
    arguments: tuple[str, ...]


def argument(name: str, value: object = ..., flag: str | None = None) -> Message:
    """An argument's name, alone or with a value. `flag` is a command's other name for it."""
    text = name if value is ... else f"{name}={value}"
    if isinstance(value, bool):
        flag = name if value else f"no{name}"
    return _spelt(text, f"--{flag or text}", [name])


def message(template: str, /, **values: Any) -> Message:
    """Fills a template in, as `str.format` does. The field `{--name}` stands for an argument.

    Users' text belongs in `values`, where braces mean nothing. A value may be another message.
    """
    fields = (field or "" for _, field, _, _ in string.Formatter().parse(template))
    values |= {field: argument(field[2:]) for field in fields if field.startswith("--")}
    inner = {name: value for name, value in values.items() if isinstance(value, Message)}
    flags = {name: value.as_flags for name, value in inner.items()}
    return _spelt(
        template.format_map(values), template.format_map(values | flags), _names(inner.values())
    )


def joined(texts: Iterable[str], separator: str = " ") -> Message:
    """Joins the texts that are not empty, and keeps the arguments that they name."""
    parts = list(filter(None, texts))
    return _spelt(separator.join(parts), separator.join(map(as_flags, parts)), _names(parts))


def as_flags(text: str) -> str:
    """Any text as a command prints it."""
    return text.as_flags if isinstance(text, Message) else text


def _names(texts: Iterable[str]) -> list[str]:
    return [name for text in texts if isinstance(text, Message) for name in text.arguments]


def _spelt(text: str, with_flags: str, names: Iterable[str]) -> Message:
    spelt = Message(text)
    spelt.as_flags, spelt.arguments = with_flags, tuple(dict.fromkeys(names))
    return spelt
