"""CSV, TSV, JSON, JSON Lines and xlsx files as rows of text, whichever tool saved them."""

import collections
import csv
import io
import json
import re
import zipfile
from collections.abc import Iterable, Iterator
from typing import Any, NamedTuple

from gps_keras.data.io.images import has_image_suffix
from gps_keras.data.io.text import read_bytes
from gps_keras.data.io.tree import File, normalised
from gps_keras.data.readers.splits import role
from gps_keras.utils.errors import InputError
from gps_keras.utils.quiet import warnings_ignored
from gps_keras.utils.text import decode_file, reason

READ = r".*\.([ct]sv|json|jsonl|ndjson|xls[xm])"
# Whatever its format, a file of this name is meant as labels. labels.txt mostly lists classes.
NAMED_LABELS = r"(labels?|annotations?|gt|ground.?truth)(\.(?!txt$)\w+)?"
UNREAD = (
    r".*\.(xml|ya?ml|txt|lst|manifest|xlsb?|ods|numbers|parquet|arrow|feather|mat|sqlite3?"
    rf"|tfrecords?)|{READ}\.(gz|bz2|xz|zip)|{NAMED_LABELS}"
)
REMEDY = "Save the labels as CSV, with a column of file names and a column of classes."
_MAX_WORKBOOK_BYTES = 10**9

Lines = list[tuple[int, list[str]]]


class Sheet(NamedTuple):
    """The numbered rows that are not empty. `unit` is what the numbers count."""

    file: File
    lines: Lines
    unit: str
    name: str = ""
    encoding: str = ""
    ends_mid_line: bool = False

    def padded(self) -> Lines:
        width = max(len(cells) for _, cells in self.lines)
        return [(number, cells + [""] * (width - len(cells))) for number, cells in self.lines]

    def where(self, number: int) -> str:
        return f"{self.file.path}, {self.unit} {number}"


def read_sheets(file: File) -> list[Sheet]:
    data, suffix = read_bytes(file), file.name.lower().rpartition(".")[2]
    if suffix in ("xlsx", "xlsm"):
        return _workbook(file, data)
    text, encoding = decode_file(data, file.path, is_table=True)
    try:
        if "json" in suffix:
            return [Sheet(file, _json_lines(_json(text)), "record", "", encoding)]
        is_open = not text.endswith(("\n", "\r"))
        return [Sheet(file, _delimited(text), "line", "", encoding, is_open)]
    except csv.Error as error:
        raise InputError(
            f"Cannot read {file.path}: {reason(error)}. Look for a quote that is not closed."
        ) from error
    except (ValueError, RecursionError, AttributeError, LookupError, TypeError) as error:
        raise InputError(f"Cannot read {file.path} as JSON: {reason(error)}. {REMEDY}") from error


def tidied(cell: Any) -> str:
    plain = json.dumps(cell) if isinstance(cell, list) else "" if cell is None else str(cell)
    return normalised(plain).replace("\xa0", " ").strip()


def _tidy(rows: Iterable[tuple[int, Iterable[Any]]]) -> Lines:
    return [(number, cells) for number, row in rows if any(cells := list(map(tidied, row)))]


def _delimited(text: str) -> Lines:
    """Cuts the text at the likeliest delimiter."""

    def rows(text: str, delimiter: str) -> Iterator[tuple[int, list[str]]]:
        reader = csv.reader(
            io.StringIO(text, newline=None), delimiter=delimiter, skipinitialspace=True
        )
        for row in reader:
            if "".join(row).strip() and not re.match(r"\s*(#\s+\S|sep=)", row[0]):
                # The apostrophe only keeps a spreadsheet from taking the cell for a formula.
                yield reader.line_num, [re.sub(r"^'(?='*[=+@-])", "", cell) for cell in row]

    def evenness(delimiter: str) -> tuple[int, bool]:
        table = [cells for _, cells in rows(text[:50_000], delimiter) if len(cells) > 1]
        widths = collections.Counter(map(len, table))
        return max(widths.values(), default=0), delimiter != " "

    return _tidy(rows(text, max("\t;,| ", key=evenness)))


def _workbook(file: File, data: bytes) -> list[Sheet]:
    import openpyxl

    try:
        with zipfile.ZipFile(io.BytesIO(data)) as parts, warnings_ignored("openpyxl"):
            if sum(part.file_size for part in parts.infolist()) > _MAX_WORKBOOK_BYTES:
                raise ValueError("it unpacks to over 1 GB")
            pages = openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=True)
            for page in pages:
                # Some writers state a size that leaves rows out.
                page.reset_dimensions()
            lines = {page.title: _tidy(enumerate(page.values, 1)) for page in pages}
            return [Sheet(file, lines[title], f"{title}, row", title) for title in lines]
    except Exception as error:
        # openpyxl raises many types on a damaged workbook.
        raise InputError(f"Cannot read {file.path}: {reason(error)}. {REMEDY}") from error


def _json(text: str) -> Any:
    """One value, or a list of those that follow each other, as in JSON Lines."""
    values, end, word = [], 0, re.compile(r"\S")
    decoder = json.JSONDecoder(object_pairs_hook=_without_repeats)
    while start := word.search(text, end):
        value, end = decoder.raw_decode(text, start.start())
        values.append(value)
    return values[0] if len(values) == 1 else values


def _without_repeats(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    """Python would keep the last of two labels for one file."""
    content = dict(pairs)
    for key, value in pairs:
        if content[key] is not value and content[key] != value:
            raise ValueError(f"{key!r} has two values")
    return content


def _json_lines(content: Any) -> Lines:
    """Lists are rows as they stand. Records get a header of all their keys."""
    if isinstance(content, list) and all(isinstance(row, list) for row in content):
        return _tidy(enumerate(content, 1))
    records = [dict(_fields(record)) for record in _records(content)]
    header = list(dict.fromkeys(key for record in records for key in record))
    return _tidy(enumerate([header, *(list(map(record.get, header)) for record in records)]))


def _records(content: Any) -> list[dict[str, Any]]:
    """Those of a list, of a mapping by file name, by split or by column, or inside a wrapper."""
    if isinstance(content, list):
        return [each for each in content if isinstance(each, dict)]
    if not isinstance(content, dict):
        return []
    values = list(content.values())
    if any(map(has_image_suffix, content)) or not any(_nests(x) or _is_name(x) for x in values):
        return [
            {"file": name, **(x if isinstance(x, dict) else {"label": x})}
            for name, x in content.items()
        ]
    if any(map(_is_name, values)):
        return [content]
    lists = {k: x for k, x in content.items() if isinstance(x, list) and any(map(_nests, x))}
    if len(lists) == 1 or all(map(role, lists or [""])):
        return [{"split": k, **x} if role(k) else x for k in lists for x in _records(lists[k])]
    if lists or not all(map(_nests, values)):
        return []
    columns = [x if isinstance(x, dict) else dict(enumerate(x)) for x in values]
    return [dict(zip(content, (x.get(n) for x in columns), strict=True)) for n in columns[0]]


def _nests(value: Any) -> bool:
    return isinstance(value, dict | list)


def _is_name(value: Any) -> bool:
    return isinstance(value, str) and has_image_suffix(value)


def _fields(record: dict[Any, Any], prefix: str = "") -> Iterator[tuple[str, Any]]:
    """A record's values by heading."""
    if isinstance(record.get("data"), dict) and "annotations" in record:
        record, prefix = {"data": record["data"], "choices": _label_studio_choices(record)}, ""
    for key, value in record.items():
        if isinstance(value, dict):
            yield from _fields(value, f"{prefix}{key}.")
        else:
            yield f"{prefix}{key}", value


def _label_studio_choices(task: dict[str, Any]) -> dict[str, list[str]]:
    """What the annotators chose, under each of the project's controls."""
    choices = collections.defaultdict(list)
    for annotation in task["annotations"]:
        for result in () if annotation.get("was_cancelled") else annotation.get("result", ()):
            value = result.get("value", {})
            chosen = [*value.get("choices", ()), *(x[-1] for x in value.get("taxonomy", ()))]
            choices[result.get("from_name", "")].extend(chosen)
    return choices
