"""The reference page, from each command's --help and the public names' docstrings."""

import contextlib
import importlib
import inspect
import io
import re
import textwrap
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import gps_keras
import gps_keras.data
from gps_keras.cli import COMMANDS
from gps_keras.core.buffer import ReplayBuffer

_INTRODUCTION = """# Reference

Every flag, route, limit, stored file and public name. `tools/write_docs.py` makes
this page from the source.

Each command runs as `python -m gps_keras.NAME` or `gps-keras NAME`. A flag that takes no value is
turned off by `--no` before its name."""
# The package calls these itself, and a release may change them.
_INTERNAL = {
    *("shrinkage_rule", "keep_only_the_encoder", "save_encoder", "features_as_litert"),
    *("least_counts", "relabel", "discard", "of", "of_settings", "scoring", "warm_up"),
    "follow",
}
_FILES = Path(__file__).with_name("files.md")
_NEVER_CALLED = (gps_keras.InputError, gps_keras.Lesson, gps_keras.Prediction)


def reference_page() -> str:
    parts = [_INTRODUCTION, *_commands(), _FILES.read_text("utf-8").strip(), "## Python"]
    for module in (gps_keras, gps_keras.baselines, gps_keras.data):
        for name in module.__all__:
            if not inspect.ismodule(value := getattr(module, name)):
                parts += _entry(f"{module.__name__}.{name}", value)
    return "\n\n".join(parts) + "\n"


def _commands() -> Iterator[str]:
    of_main: dict[str, str] = {}
    for command in sorted(COMMANDS, key=lambda name: name != "main"):
        with contextlib.redirect_stdout(io.StringIO()) as printed:
            importlib.import_module(f"gps_keras.{command}").main([command, "--help"])
        usage, *entries = printed.getvalue().split("\n  --")
        flags = {name: " ".join(words) for name, *words in map(str.split, entries)}
        rows = [f"| `--{n}` | {text} |" for n, text in flags.items() if of_main.get(n) != text]
        shared = [f"`--{name}`" for name, text in flags.items() if of_main.get(name) == text]
        yield f"## {command}"
        yield re.sub(r"Usage: (.*)", r"    \1", usage.strip())
        yield "\n".join(["| Flag | Meaning |", "|---|---|", *rows])
        if shared:
            yield f"As for `main`: {', '.join(shared)}."
        of_main = of_main or flags


def _entry(name: str, value: Any) -> Iterator[str]:
    yield f"### {name}"
    if value not in _NEVER_CALLED:
        call = _call(name.rpartition(".")[2], value.__init__ if inspect.isclass(value) else value)
        yield textwrap.fill(call, 96, initial_indent=" " * 4, subsequent_indent=" " * 8)
    yield from _docstring(value.__doc__)
    members = dict(vars(value)) if inspect.isclass(value) else {}
    if value is gps_keras.ReservoirBuffer:
        members = dict(vars(ReplayBuffer)) | members
    lines = []
    for member, kind in members.items():
        if member.startswith("_") or member in _INTERNAL:
            continue
        function = kind.fget if isinstance(kind, property) else getattr(kind, "__func__", kind)
        if inspect.isfunction(function) and function.__doc__:
            shown = member if isinstance(kind, property) else _call(member, function)
            first, *rest = _docstring(function.__doc__)
            details = textwrap.indent("".join(f"\n\n{each}" for each in rest), "  ")
            lines.append(f"- `{shown}`: {first}{details}")
    if lines:
        yield from ("Members:", "\n".join(lines))


def _call(name: str, function: Any) -> str:
    """The signature, without the annotations, whose text depends on the libraries' versions."""
    parameters = [
        each.replace(annotation=each.empty)
        for each in inspect.signature(function).parameters.values()
        if each.name not in ("self", "cls")
    ]
    return name + re.sub(r"<function (\w+) at \w+>", r"\1", str(inspect.Signature(parameters)))


def _docstring(text: str) -> Iterator[str]:
    for paragraph in inspect.cleandoc(text).split("\n\n"):
        heading, _, body = paragraph.partition(":\n")
        body = textwrap.dedent(body)
        if heading in ("Args", "Attributes"):
            items = (each.split(":", 1) for each in re.split(r"\n(?=\S)", body))
            yield f"{heading}:"
            yield "\n".join(f"- `{name}`: {' '.join(words.split())}" for name, words in items)
        elif heading == "Example" and body.startswith(">>>"):
            yield f"```pycon\n{body}\n```"
        elif heading in ("Example", "Returns", "Raises"):
            yield f"{heading}: {body}"
        else:
            yield paragraph
