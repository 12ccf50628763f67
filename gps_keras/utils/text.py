"""Decoding users' text, and laying it out for a terminal, a spreadsheet or a file name."""

import hashlib
import json
import re
import unicodedata
from collections.abc import Iterable, Sequence

from rich.cells import cell_len

from gps_keras.utils.errors import InputError

_UNPRINTABLE = re.compile(r"[\x00-\x1f\x7f-\x9f\ud800-\udfff\ufffe\uffff]")
_NEEDS_QUOTES = re.compile(r'[\x00-\x1f\x7f-\x9f\u2028\u2029",;]')
_UNICODE = ("ascii", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32")
# Almost any bytes are valid in Windows-1252. These are listed so that they can be refused.
_REFUSED = (
    "cp1251",
    "cp1253",
    "cp1255",
    "cp1256",
    "cp874",
    "cp932",
    "cp949",
    "gb18030",
    "big5hkscs",
)


def detect_encoding(data: bytes, usual: str, *others: str) -> str | None:
    """The likeliest of these and UTF-8, or `usual` in a tie. None if the data is not text."""
    # It is slow to import, and most commands read no text file.
    import chardet

    found = chardet.detect_all(
        data,
        ignore_threshold=True,
        include_encodings=("utf-8", usual, *others),
        max_bytes=len(data) + 1,
        no_match_encoding="utf-8",
        compat_names=False,
    )
    return max(found, key=lambda x: (x["confidence"], x["encoding"] == usual))["encoding"]


def decode_file(data: bytes, path: object, is_table: bool = False) -> tuple[str, str]:
    """The text of a user's file, and its encoding: Unicode, or for a table also Windows-1252."""
    remedy = "Save it as CSV UTF-8" if is_table else "Save it as UTF-8"
    encoding = detect_encoding(data, *(("cp1252", *_REFUSED) if is_table else ()), *_UNICODE)
    if encoding is None or encoding in _REFUSED:
        raise InputError(f"{path} is in an unknown code page, or is not text. {remedy}.")
    try:
        text = data.decode(encoding)
    except UnicodeDecodeError as error:
        line = error.object[: error.start].decode(encoding).count("\n") + 1
        name = encoding.upper().removesuffix("-SIG")
        raise InputError(f"{path}, line {line}, is not {name} text. {remedy}.") from error
    if "\0" in text:
        raise InputError(f"{path} holds zero bytes, so it is damaged or is not text. {remedy}.")
    # Joining files, pasting from the web and DOS leave these, and nobody can see them.
    return re.sub("[\ufeff\u200b]|\x1a$", "", text), encoding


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


def a_few(names: Iterable[str], most: int = 5) -> str:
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
    widths = [max(map(cell_len, column)) for column in zip(*rows, strict=True)]

    def pad(cell: str, width: int, side: str) -> str:
        space = " " * (width - cell_len(cell))
        return cell + space if side == "<" else space + cell

    return "\n".join("  ".join(map(pad, row, widths, align)).rstrip() for row in rows)


def csv_text(rows: Iterable[Iterable[object]]) -> str:
    """CSV in which a spreadsheet takes no string for a formula. None is an empty cell."""

    def field(cell: object) -> str:
        text = "" if cell is None else str(cell)
        if isinstance(cell, str) and re.match(r"'*[=+@-]|[\t\r]", text):
            text = f"'{text}"
        # The module csv would leave a carriage return bare, at which readers end the row.
        return '"{}"'.format(text.replace('"', '""')) if _NEEDS_QUOTES.search(text) else text

    return "".join(",".join(map(field, row)) + "\n" for row in rows)


def reason(error: BaseException) -> str:
    """The gist of a library's error, on one short line."""
    text = getattr(error, "strerror", None) or str(error).strip() or type(error).__name__
    line = text.splitlines()[0]
    # A long line ends with a sentence, unless that would leave little of it.
    end = line.rfind(". ", 100, 200) if len(line) > 200 else -1
    return line[: end if end > 0 else 200].rstrip(".: ")
