"""The labelled images that the rows of a table give, or why a row cannot be right."""

import functools
import json
import re
from collections.abc import Collection, Iterable, Iterator
from typing import NamedTuple

from gps_keras.data.io.images import has_image_suffix
from gps_keras.data.io.tree import File, MissingFile, normalised
from gps_keras.data.readers import columns
from gps_keras.data.readers.columns import Column, Find, is_label_heading
from gps_keras.data.readers.image_index import ImageIndex
from gps_keras.data.readers.records import Lines, Sheet, tidied
from gps_keras.data.readers.splits import is_no_label, is_plain
from gps_keras.data.source import ClassFilter, Layout, Sample
from gps_keras.utils.errors import InputError
from gps_keras.utils.messages import message
from gps_keras.utils.text import a_few, counted

_TOTALS = re.compile(r"(?i)\W*((grand|sub)\W?)?(totals?|sum|summe|gesamt|count|average|合计)\b.*")


class Table(NamedTuple):
    """Each labelled image with its split's role. `headed` says that a heading named the labels."""

    file: File
    rows: list[tuple[Sample, str]]
    headed: bool
    notes: list[str]


def read_table(
    sheet: Sheet, index: ImageIndex, layout: Layout, wanted: ClassFilter
) -> Table | None:
    """Returns None if the sheet names none of the images, or has no column of labels."""
    file, own_split = sheet.file, index.split_of(sheet.file, sheet.file.name, sheet.name)
    find = functools.partial(index.find, table=file, split=own_split)
    rows = [cells for _, cells in sheet.padded()]
    if not (found := columns.find_images(file, rows, find, layout.image_column)):
        return None
    place, start = found
    header, lines = _header_and_lines(sheet, start, place, find)
    body = [(n, cells) for n, cells in lines if cells[place] and not _is_total(cells, place, find)]
    names = [cells[place] for _, cells in body]
    learnt = {tidied(name): name for name in layout.learnt} | {x: x for x in layout.learnt}
    rest = [
        Column(n, text, [learnt.get(x[n]) or _whole(x[n]) for _, x in body])
        for n, text in enumerate(header)
    ]
    del rest[place]
    given = columns.named(layout.label_column, rest)
    if layout.label_column and not given:
        return None
    splits = [split or own_split for split in columns.take_splits(rest, given) or [""] * len(body)]
    labels, guess = (given[0].cells, "") if given else columns.find_labels(file, rest)
    # Such as id2label.json, whose numbers are those of classes and not of 0.jpg and 1.jpg.
    lists_classes = len(set(labels)) == len(body) and all(map(str.isdigit, names))
    if not labels or (lists_classes and not (own_split or layout.image_column)):
        return None
    _refuse_cut(sheet, labels)
    scores = [x for x in rest if x not in given and x.is_headed("confidence|probability|score")]
    notes = list(_cautions(sheet, len(lines) - len(body), guess, labels, scores))
    # Open Images says in this way that an image does not show the class.
    for score in (x for x in scores if x.is_headed("confidence")):
        labels = ["" if x == "0" else label for label, x in zip(labels, score.cells, strict=True)]
    cells = zip((sheet.where(n) for n, _ in body), names, labels, splits, strict=True)
    samples, blank = _samples(file, cells, index, wanted, () if given else set(labels), learnt)
    if blank:
        passed = f"{counted(len(blank), 'row')} of {file.name}"
        notes.append(f"Passed over {passed} with no label: {a_few(set(blank))}.")
    return Table(file, samples, not guess or is_label_heading(guess), notes)


def _header_and_lines(sheet: Sheet, start: int, place: int, find: Find) -> tuple[list[str], Lines]:
    """Refuses a line whose cells are not what the header says they are."""
    lines = sheet.padded()
    header = lines[start - 1][1] if start else [""] * len(lines[0][1])
    can_overflow = sheet.unit == "line" and any(header[1:])
    width = len(sheet.lines[start - 1][1] if can_overflow else header)
    lines = [(number, cells) for number, cells in lines[start:] if cells != header]
    for number, cells in lines:
        if fault := _fault(cells, header[place], width, place, find):
            raise InputError(f"{sheet.where(number)}, {fault}")
    return header, lines


def _fault(cells: list[str], heading: str, width: int, place: int, find: Find) -> str:
    # An unquoted comma does this, and so do R's row names.
    if any(cells[width:]):
        return (
            "has more cells than its header. Give each column a heading, and put a cell that "
            "holds the delimiter in double quotes."
        )
    further = (re.split(r"[,;|\t]", line) for cell in cells for line in cell.split("\n")[1:])
    if any(len(row) > max(place, 1) and find(row[place].strip()) for row in further):
        return "ends a cell that holds other rows. Look above it for a quote that is not closed."
    filled = list(filter(None, cells))
    is_title = len(filled) == 1 and is_plain(filled[0])
    if (is_title or heading in filled) and not find(cells[place]):
        return "starts another table. Keep to one header, with a column for the split."
    return ""


def _is_total(cells: list[str], place: int, find: Find) -> bool:
    names_image = find(cells[place]) or has_image_suffix(cells[place])
    return not names_image and any(map(_TOTALS.fullmatch, cells))


def _refuse_cut(sheet: Sheet, labels: list[str]) -> None:
    """With no line break after it, a class that is only the start of another was cut short."""
    *others, last = labels
    may_be_cut = sheet.ends_mid_line and last and last not in others
    if may_be_cut and (whole := next((x for x in others if x.startswith(last)), "")):
        raise InputError(
            f"{sheet.file.path} seems cut short: its last class, {last!r}, is the start of "
            f"{whole!r}. Copy the file again. If it is whole, end it with a line break."
        )


def _cautions(
    sheet: Sheet, skipped: int, guess: str, labels: list[str], scores: list[Column]
) -> Iterator[str]:
    name = sheet.file.name
    if skipped:
        yield f"Passed over {counted(skipped, 'row')} of {name}: totals, or no image."
    if guess:
        template = "The classes are column {guess!r} of {name}. See {--label_column}."
        yield message(template, guess=guess, name=name)
    if sheet.encoding == "cp1252":
        # Another code page can pass for this one, and only the user can see that.
        accented = a_few({label for label in labels if not label.isascii()})
        shown = f" They include {accented}." if accented else ""
        yield f"{name} is not UTF-8, and was read as Windows-1252. Check the classes.{shown}"
    for score in scores:
        yield f"{name} has a column {score.heading!r}. Did a model guess its labels?"


def _samples(
    file: File,
    rows: Iterable[tuple[str, str, str, str]],
    index: ImageIndex,
    wanted: ClassFilter,
    alone: Collection[str],
    learnt: Collection[str],
) -> tuple[list[tuple[Sample, str]], list[str]]:
    """Each image once, with its class and its split, and the cells that gave no class."""
    samples: dict[str, tuple[Sample, str]] = {}
    blank = []
    for where, name, cell, split in rows:
        if split not in ("", "train", "validation", "test", "unlabelled"):
            raise InputError(f"{where}: the split is {split}. Write train, val or test.")
        if len(classes := {cell} if cell in learnt else _classes_in(cell, alone)) > 1:
            template = (
                "{where} gives {name} several classes: {classes}. Keep one per image. If that text "
                "is one class, name its column with {--label_column}."
            )
            raise InputError.of(template, where=where, name=name, classes=a_few(classes))
        if not classes or (is_no_label(label := classes.pop(), wanted) and label not in learnt):
            blank.append(cell)
            continue
        if "\ufffd" in label:
            raise InputError(f"{where}: the class {label!r} has lost a letter. Type it again.")
        if len(images := index.find(name, file, split or "train")) > 1:
            paths = a_few(image.path for image in images)
            raise InputError(f"{where}: {name} could be {paths}. Write its folder too.")
        image = images[0] if images else MissingFile(f"{name} ({where})")
        row = Sample(image, label), split or index.split_of(image) or "train"
        if (earlier := samples.setdefault(image.path, row)[0].class_name) != label:
            raise InputError(
                f"{where}: {name} already has the class {earlier!r}. Keep one of them."
            )
    return list(samples.values()), blank


def _classes_in(cell: str, alone: Collection[str]) -> set[str]:
    """The classes that a cell lists, as JSON or Python does, or as others stand `alone`."""
    if re.fullmatch(r"""\[\s*(["'{\d].*)?\]|\{\s*(["'].*)?\}""", cell, re.DOTALL):
        try:
            listed = json.loads(cell)
        except (ValueError, RecursionError):
            quoted = {word for _, word in re.findall(r"""(['"])(.*?)\1""", cell)}
            return quoted - {"choices"} or {cell}
        listed = listed.get("choices", listed) if isinstance(listed, dict) else listed
        items = listed if isinstance(listed, list) else [listed]
        return {normalised(str(name)).strip() for item in items for name in _names_in(item)}
    if len(words := set(re.split(r"\s*[,;|]\s*", cell)) - {""}) > 1:
        return {cell} if words.isdisjoint(alone) else words
    words = set(cell.split())
    return words if words and all(word in alone for word in words) else {cell}


def _names_in(item: object) -> Collection[object]:
    """An object with more than a label, such as a box, is no class. The refusal shows its keys."""
    if not isinstance(item, dict):
        return [item]
    is_label = len(item) == 1 and all(key == "name" or is_label_heading(key) for key in item)
    return item.values() if is_label else item.keys()


def _whole(cell: str) -> str:
    """A spreadsheet writes 3.0 or 3,0 for 3 once its column has a gap, and NumPy writes 3e+00."""
    return re.sub(r"(?i)^(\d+)([.,]0+)?(e\+0+)?$", r"\1", cell)
