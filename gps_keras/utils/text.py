"""Laying out text, users' names included, for a terminal, a spreadsheet or a file name."""

import codecs
import csv
import hashlib
import io
import json
import re
import unicodedata
from collections.abc import Iterable, Sequence

from gps_keras.utils.errors import InputError

_UNPRINTABLE = re.compile(r"[\x00-\x1f\x7f-\x9f\ud800-\udfff\ufffe\uffff]")


def decoded_text(data: bytes) -> str:
    """UTF-8, or UTF-16 or 32 as Windows writes them. Other bytes become U+FFFD."""
    # UTF-32's little-endian mark starts with UTF-16's, so it is tried first.
    marked = {
        "utf-32": data.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)),
        "utf-16": data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)),
        "utf-16-le": data[1:4:2] == b"\0\0",
        "utf-16-be": data[0:4:2] == b"\0\0",
    }
    text = data.decode(next(filter(marked.get, marked), "utf-8"), errors="replace")
    return re.sub("[\ufeff\u200b]|\x1a$", "", text)


def looks_western(names: Iterable[str]) -> bool:
    """Read in a Western code page, its own names have a few accents. Others have little else."""
    text = "".join(set(names))
    odd = [letter for letter in text if not letter.isascii()]
    return 3 * len(odd) <= len(text) and all(map(str.isalpha, odd))


def printable(text: str) -> str:
    """Spells out control characters, which could steer a terminal, and what is not Unicode."""
    return _UNPRINTABLE.sub(lambda match: ascii(match[0])[1:-1], text)


def slug(text: str) -> str:
    """Short, and safe in a file name or a link."""
    return re.sub(r"[^a-z0-9_+]+", "-", text.lower())[:40].strip("-") or "unnamed"


def digest(content: object) -> str:
    """Six characters that tell names apart. `content` is anything that JSON holds."""
    return hashlib.sha256(json.dumps(content, sort_keys=True).encode()).hexdigest()[:6]


def folded(name: str) -> str:
    """A class name without its case and spacing."""
    return re.sub(r"[\s_\-\u200b\ufeff]+", "", unicodedata.normalize("NFKC", name).casefold())


def refuse_lookalikes(known: Sequence[str], names: Iterable[str]) -> None:
    """A new class that is only another spelling of a learnt one would take its images."""
    names = set(names)
    # Beside its twin, as "a" beside "A", a name is clearly meant as a class of its own.
    spellings = {folded(name): name for name in known if name not in names}
    for name in sorted(names.difference(known)):
        if folded(name) in spellings:
            raise InputError(
                f"The class {name!r} differs from the learnt {spellings[folded(name)]!r} only "
                "in case or spacing. Spell it alike if it is that class, or name it apart."
            )


def some(names: Iterable[str], most: int = 5) -> str:
    """Quotes the first few names and counts the rest."""
    ordered = sorted(names)
    rest = f" and {len(ordered) - most:,} more" if len(ordered) > most else ""
    quoted = ", ".join(f"'{name}'" for name in ordered[:most])
    # A file name that is not valid UTF-8 could not be printed as it is.
    return quoted.encode(errors="backslashreplace").decode() + rest


def counted(number: int, noun: str) -> str:
    ending = "" if number == 1 else "es" if noun.endswith("s") else "s"
    return f"{number:,} {noun}{ending}"


def size_text(count: float) -> str:
    """Bytes in decimal units, to three figures."""
    for unit in ("B", "kB", "MB", "GB", "TB"):
        if count < 999.5 or unit == "TB":
            break
        count /= 1000
    return f"{count:.3g} {unit}"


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


def reason(error: BaseException) -> str:
    """The gist of a library's error, on one short line."""
    text = getattr(error, "strerror", None) or str(error).strip() or type(error).__name__
    line = text.splitlines()[0]
    # A long line ends with a sentence, unless that would leave little of it.
    end = line.rfind(". ", 100, 200) if len(line) > 200 else -1
    return line[: end if end > 0 else 200].rstrip(".: ")
