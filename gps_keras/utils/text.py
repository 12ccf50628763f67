"""Laying out text, users' names included, for a terminal, a spreadsheet or a file name."""

import csv
import hashlib
import io
import json
import re
import unicodedata
from collections.abc import Iterable, Sequence

_UNPRINTABLE = re.compile(r"[\x00-\x1f\x7f-\x9f\ud800-\udfff\ufffe\uffff]")


def printable(text: str) -> str:
    """Spells out control characters, which could steer a terminal, and what is not Unicode."""
    return _UNPRINTABLE.sub(lambda match: ascii(match[0])[1:-1], text)


def slug(text: str) -> str:
    """Short, and safe in a file name or a link."""
    return re.sub(r"[^a-z0-9_+]+", "-", text.lower())[:40].strip("-") or "unnamed"


def digest(content: object) -> str:
    """Six characters that tell names apart. `content` is anything that JSON holds."""
    return hashlib.sha256(json.dumps(content, sort_keys=True).encode()).hexdigest()[:6]


def counted(number: int, noun: str) -> str:
    ending = "" if number == 1 else "es" if noun.endswith("s") else "s"
    return f"{number:,} {noun}{ending}"


def table(rows: Sequence[Sequence[str]], align: str) -> str:
    """Lines up columns. `align` has "<" or ">" for each."""
    rows = [[printable(cell) for cell in row] for row in rows]
    widths = [max(map(_width, column)) for column in zip(*rows, strict=True)]

    def pad(cell: str, width: int, side: str) -> str:
        space = " " * (width - _width(cell))
        return cell + space if side == "<" else space + cell

    return "\n".join("  ".join(map(pad, row, widths, align)).rstrip() for row in rows)


def csv_text(rows: Iterable[Iterable[object]]) -> str:
    """CSV in which a spreadsheet takes no string for a formula. None is an empty cell."""

    def guarded(cell: object) -> object:
        is_formula = isinstance(cell, str) and cell.startswith(("=", "+", "-", "@", "\t", "\r"))
        return f"'{cell}" if is_formula else cell

    output = io.StringIO()
    csv.writer(output, lineterminator="\n").writerows(map(guarded, row) for row in rows)
    return output.getvalue()


def _width(text: str) -> int:
    return sum(
        1 + (unicodedata.east_asian_width(c) in "WF") for c in text if not unicodedata.combining(c)
    )
