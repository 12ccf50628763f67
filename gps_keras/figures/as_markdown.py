"""A page as Markdown, with its figures in files beside it."""

import itertools
import re
from collections.abc import Iterable

from gps_keras.figures.page import Page, Table
from gps_keras.text import printable, slug

# Markup, and what GitHub turns into links, emoji or maths. An underscore inside a word is safe.
_SPECIAL = re.compile(r"[\\`*\[\]<>|&#~$@]|(?<![^\W_])_|_(?![^\W_])|:(?=\S)|(?<=www)\.")


def as_markdown(page: Page, figure_folder: str) -> tuple[str, dict[str, bytes]]:
    """Returns the text, and each figure by its path relative to the text."""
    parts = [f"# {_escaped(page.title)}", _escaped(page.summary)]
    files: dict[str, bytes] = {}
    for section in page.sections:
        parts.append(f"## {_escaped(section.title)}")
        parts += [_escaped(b) if isinstance(b, str) else _table(b) for b in section.blocks]
        for figure in section.figures:
            stem = f"{figure_folder}/{slug(section.title.partition(':')[0])}-{slug(figure.name)}"
            paths = (f"{stem}-{n}.svg" if n > 1 else f"{stem}.svg" for n in itertools.count(1))
            path = next(path for path in paths if path not in files)
            files[path] = figure.svg
            title = _escaped(figure.title)
            parts += [f"**{title}.** {_escaped(figure.caption)}", f"![{title}]({path})"]
    return "\n\n".join(parts) + "\n", files


def _table(table: Table) -> str:
    def line(cells: Iterable[str]) -> str:
        return f"| {' | '.join(map(_escaped, cells))} |"

    rule = f"|{'|'.join('---' if side == '<' else '--:' for side in table.align)}|"
    return "\n".join([line(table.header), rule, *map(line, table.rows)])


def _escaped(text: str) -> str:
    return _SPECIAL.sub(r"\\\g<0>", printable(text))
