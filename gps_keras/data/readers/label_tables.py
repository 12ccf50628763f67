"""Labels from a CSV or TSV file beside the images, as spreadsheets and other tools save it."""

import collections
import csv
import io
import re
from collections.abc import Iterable, Iterator, Sequence
from typing import NamedTuple

from gps_keras.data.io.images import has_image_suffix
from gps_keras.data.io.text import read_bytes
from gps_keras.data.io.tree import File, MissingFile, normalised
from gps_keras.data.readers.splits import role
from gps_keras.data.source import Sample
from gps_keras.utils.errors import InputError
from gps_keras.utils.text import counted, decoded_text, folded, looks_western, some

SUFFIX = r".*\.[ct]sv"
# Best first: a name is preferred to a number.
_LABEL_HEADINGS = (
    "(label|class|category)name",
    "labels?|class(es)?|category|target",
    "(label|class|category)(id|idx|index)|species|breed|diagnosis|dx|choice|tag|y",
)
_SPLIT_HEADINGS = "(data)?(split|set)|subset|partition|usage|phase"
_NO_LABEL = ("", "n/a", "#n/a", "nan", "null")


class Table(NamedTuple):
    """Each labelled image with its split's role. `headed` says that a heading named the labels."""

    file: File
    rows: list[tuple[Sample, str]]
    headed: bool
    notes: list[str]


class ImageIndex:
    """Finds the image that a cell means: by the end of its path, with or without its extension."""

    def __init__(self, images: Iterable[File], root: str) -> None:
        self._root = root
        self._by_stem = collections.defaultdict(list)
        for image in images:
            self._by_stem[_parts(image.path)[-1]].append(image)

    def find(self, cell: str, table: File, split: str) -> list[File]:
        """The images that fit best. More than one means that the cell does not tell them apart."""
        wanted, home = _parts(cell), _parts(table.path)[:-1]
        name = normalised(re.split(r"[/\\]", cell)[-1])

        def fit(image: File) -> tuple[int | bool, ...]:
            parts = _parts(image.path)
            shared = next((n for n in range(len(wanted), 1, -1) if parts[-n:] == wanted[-n:]), 1)
            same_split = self.split_of(image) == split
            return shared, same_split, parts[: len(home)] == home, normalised(image.name) == name

        fits = {image: fit(image) for image in self._by_stem.get(wanted[-1], [])}
        best = max(fits.values(), default=None)
        return [image for image in fits if fits[image] == best and self._allows(image, best, split)]

    def split_of(self, file: File) -> str:
        """The role of the innermost folder that has one. A table's own name counts too."""
        parts = re.split(r"[/\\]", file.path.removeprefix(self._root))
        names = parts if re.fullmatch(SUFFIX, file.name, re.IGNORECASE) else parts[:-1]
        return next(filter(None, map(role, reversed(names))), "")

    def _allows(self, image: File, fit: tuple[int | bool, ...] | None, split: str) -> bool:
        # A training image that is missing must not be replaced by a test image of its name.
        crosses = {split, self.split_of(image)} == {"train", "test"}
        return not crosses or bool(fit and fit[0] > 1)


def read_table(file: File, index: ImageIndex, column: str | None) -> Table | None:
    """Returns None if the table names none of the images, or gives them no labels."""
    data, notes = read_bytes(file), []
    if "\ufffd" in (text := decoded_text(data)):
        text = data.decode("cp1252", errors="replace")
        notes.append(f"{file.name} is not UTF-8, and was read as Windows-1252. Check the classes.")
    lines, own_split = _lines(text), index.split_of(file)

    def names_image(cell: str) -> bool:
        return bool(cell and index.find(cell, file, own_split))

    scores = collections.Counter[int]()
    for _, cells in lines[:200] + lines[200::50]:
        for place, cell in enumerate(cells):
            # Row numbers and labels can pass for the names 0.jpg, 1.jpg and so on.
            scores[place] += names_image(cell) * (
                1 + 2 * has_image_suffix(cell) + (not cell.isdigit())
            )
    if not +scores:
        return None
    place = max(scores, key=lambda n: (scores[n], len({cells[n] for _, cells in lines})))
    first = next(n for n, (_, cells) in enumerate(lines) if names_image(cells[place]))
    above = [
        n for n in range(first) if lines[n][1][place] and not has_image_suffix(lines[n][1][place])
    ]
    known = [n for n in above if any(_is_label_heading(cell) for cell in lines[n][1])]
    start = (known or above or [-1])[-1] + 1
    header = lines[start - 1][1] if start else [""] * len(lines[0][1])
    body = [(number, cells) for number, cells in lines[start:] if cells != header and cells[place]]
    splits = next(
        (n for n, h in enumerate(header) if re.fullmatch(_SPLIT_HEADINGS, folded(h))), None
    )
    found = _labels(file, header, [cells for _, cells in body], {place, splits}, column)
    if found is None:
        return None
    if notes and not looks_western(label for label in found[0] if not label.isascii()):
        raise InputError(f"{file.path} is in an unknown code page. Save it as CSV UTF-8.")

    rows: dict[str, tuple[Sample, str]] = {}
    for (number, cells), label in zip(body, found[0], strict=True):
        split = own_split if splits is None else role(cells[splits])
        images = index.find(cells[place], file, split or "train")
        where = f"{file.path}, line {number}"
        if split is None:
            raise InputError(
                f"{where}: {cells[splits or 0]!r} is not train, val or test. Correct it."
            )
        if len(images) > 1:
            paths = some(image.path for image in images)
            raise InputError(f"{where}: {cells[place]} could be {paths}. Write its folder too.")
        image = images[0] if images else MissingFile(f"{cells[place]} ({where})")
        if label.lower() not in _NO_LABEL:
            row = Sample(image, label), split or index.split_of(image) or "train"
            if (earlier := rows.setdefault(image.path, row)[0].class_name) != label:
                raise InputError(
                    f"{where}: {cells[place]} already has the class {earlier!r}. Keep one of them."
                )
    if blank := sum(label.lower() in _NO_LABEL for label in found[0]):
        notes.append(f"Passed over {counted(blank, 'row')} of {file.name} with no label.")
    return Table(file, list(rows.values()), found[1], notes) if rows else None


def _lines(text: str) -> list[tuple[int, list[str]]]:
    """The numbered rows that are not empty, all of one width, cut at the likeliest delimiter."""

    def rows(text: str, delimiter: str) -> Iterator[tuple[int, list[str]]]:
        reader = csv.reader(
            io.StringIO(text, newline=None), delimiter=delimiter, skipinitialspace=True
        )
        try:
            for row in reader:
                cells = [normalised(cell).replace("\xa0", " ").strip() for cell in row]
                if any(cells) and not re.match(r"#\s|sep=", cells[0]):
                    yield reader.line_num, cells
        except csv.Error:
            return

    def evenness(delimiter: str) -> tuple[int, bool]:
        table = [cells for _, cells in rows(text[:50_000], delimiter) if len(cells) > 1]
        widths = collections.Counter(map(len, table))
        return max(widths.values(), default=0), delimiter != " "

    lines = list(rows(text, max("\t;,| ", key=evenness)))
    width = max((len(cells) for _, cells in lines), default=0)
    return [(number, cells + [""] * (width - len(cells))) for number, cells in lines]


def _labels(
    file: File, header: list[str], body: list[list[str]], taken: set[int | None], column: str | None
) -> tuple[list[str], bool] | None:
    """Each row's label, and whether a heading settled which column holds it."""
    # A spreadsheet writes 3.0 or 3,0 for a whole number once its column has a gap.
    columns = {
        place: [re.sub(r"^(\d+)[.,]0+$", r"\1", cells[place]) for cells in body]
        for place in range(len(header))
        if place not in taken and any(cells[place] for cells in body)
    }
    if column:
        chosen = [n for n in columns if folded(column) in (folded(header[n]), str(n + 1))]
        return (columns[chosen[0]], True) if chosen else None
    for pattern in _LABEL_HEADINGS:
        if len(chosen := [n for n in columns if re.fullmatch(pattern, folded(header[n]))]) == 1:
            return columns[chosen[0]], True
    marks = list(zip(*columns.values(), strict=True))
    if len(columns) > 1 and all(header[n] and {*columns[n]} <= {"0", "1"} for n in columns):
        if any(row.count("1") > 1 for row in marks):
            raise InputError(f"{file.path} gives some images several classes. Keep one for each.")
        names = [header[n] for n in columns]
        return [names[row.index("1")] if "1" in row else "" for row in marks], True
    repeating = [n for n, values in columns.items() if 1 < len(set(values)) < len(values)]
    if len(repeating) > 1:
        raise InputError(
            f"Cannot tell which column of {file.path} holds the classes: "
            f"{some(header[n] or str(n + 1) for n in repeating)}. Name it with --label_column."
        )
    return (columns[repeating[0]], False) if repeating else None


def _is_label_heading(cell: str) -> bool:
    return any(re.fullmatch(pattern, folded(cell)) for pattern in _LABEL_HEADINGS)


def _parts(path: str) -> Sequence[str]:
    """A path without what tools change: case, slashes, the extension and a number's zeros."""
    *folders, name = re.split(r"[/\\]+", normalised(path).casefold())
    name = name.rpartition(".")[0] if has_image_suffix(name) else name
    return [*folders, re.sub(r"^0*(\d+)(\.0)?$", r"\1", name)]
