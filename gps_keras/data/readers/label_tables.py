"""Which columns of a table hold the image, the class and the split. Two that fit stop the run."""

import json
import re
from collections.abc import Callable, Collection, Sequence
from typing import NamedTuple

from gps_keras.data.io.images import has_image_suffix
from gps_keras.data.io.tree import File, MissingFile, normalised
from gps_keras.data.readers.image_index import ImageIndex, path_in
from gps_keras.data.readers.records import Sheet
from gps_keras.data.readers.splits import is_no_label, is_plain, role
from gps_keras.data.source import ClassFilter, Layout, Sample
from gps_keras.utils.errors import InputError
from gps_keras.utils.text import counted, folded, some

_NOT_LABELS = ".*(pred|score|conf|prob|count|source|date|time).*"
# Best first: a name is preferred to a number. The last is for such as corrected_label.
_LABEL_HEADINGS = (
    "(label|class|category)[.]?name",
    "labels?|class(es)?|category|target",
    "(label|class|category)[.]?(id|idx|index)|species|breed|diagnosis|dx|choices?([.].*)?|tags?|y",
    rf"(?!{_NOT_LABELS}).*((label|class|category)s?(v?\d+|new|old)?|truth)|gt|actual",
)
_IMAGE_HEADINGS = ".*(image|img|file|photo|picture)(id|name|path|url)?|path|url"
_SPLIT_HEADINGS = "(data|sub)?set|partition|usage|phase|stage|mode|fold"
_ROW_NUMBERS = "|#|unnamed:0|index|row|no[.]?"
_BOOKKEEPING = "(annotation|task)?id|annotator|(created|updated)at|leadtime|width|height|date"
_TOTALS = r"(?i)\W*((grand|sub)\W?)?(totals?|sum|summe|gesamt|count|average|合计)\b.*"
_MARKS = {
    word: word in ("1", "true", "yes") for word in ("", "0", "1", "false", "true", "no", "yes")
}

Columns = dict[int, list[str]]


class Table(NamedTuple):
    """Each labelled image with its split's role. `headed` says that a heading named the labels."""

    file: File
    rows: list[tuple[Sample, str]]
    headed: bool
    notes: list[str]


def read_table(
    file: File, sheet: Sheet, index: ImageIndex, layout: Layout, wanted: ClassFilter
) -> Table | None:
    """Returns None if the sheet names none of the images, or has no column of labels."""
    own_split, notes = index.split_of(file, file.name, sheet.name), []

    def find(cell: str) -> list[File]:
        return index.find(cell, file, own_split) if cell else []

    width = max((len(cells) for _, cells in sheet.lines), default=0)
    lines = [(number, cells + [""] * (width - len(cells))) for number, cells in sheet.lines]
    if not (found := _image_column(file, [cells for _, cells in lines], find, layout)):
        return None
    place, start = found
    header = lines[start - 1][1] if start else [""] * width
    headed = len(sheet.lines[start - 1][1]) if sheet.unit == "line" and any(header[1:]) else width
    body, lines = [], [line for line in lines[start:] if line[1] != header]
    for number, cells in lines:
        if fault := _misplaced(cells, header[:headed], place, find):
            raise InputError(f"{file.path}, {sheet.unit} {number}, {fault}")
        is_total = not find(cells[place]) and not has_image_suffix(cells[place])
        if cells[place] and not (is_total and any(re.fullmatch(_TOTALS, x) for x in cells)):
            body.append((number, cells))
    if others := len(lines) - len(body):
        notes.append(f"Passed over {counted(others, 'row')} of {file.name}: totals, or no image.")
    columns = {n: [_whole(cells[n]) for _, cells in body] for n in range(width) if n != place}
    given = _named(layout.label_column, header, columns)
    splits = [x or own_split for x in _take_splits(header, columns, given) or [""] * len(body)]
    if layout.label_column and not given:
        return None
    labels, guess = (columns[given[0]], "") if given else _labels(file, header, columns)
    # Such as id2label.json, whose numbers are those of classes and not of 0.jpg and 1.jpg.
    lists_classes = len(set(labels)) == len(body) and all(x[place].isdigit() for _, x in body)
    if not labels or (lists_classes and not (own_split or layout.image_column)):
        return None
    if guess:
        notes.append(f"The classes are column {guess!r} of {file.name}. See --label_column.")
    if sheet.guessed_code_page:
        notes.append(f"{file.name} is not UTF-8, and was read as Windows-1252. Check the classes.")
        if accented := {label for label in labels if not label.isascii()}:
            notes[-1] += f" They include {some(accented)}."
    if sheet.ends_mid_line and (whole := _cut_from(labels)):
        raise InputError(
            f"{file.path} seems cut short: its last class, {labels[-1]!r}, is the start of "
            f"{whole!r}. Copy the file again. If it is whole, end it with a line break."
        )
    for n, cells in columns.items():
        if n in given or not _is("confidence|probability|score", header[n]):
            continue
        notes.append(f"{file.name} has a column {header[n]!r}. Did a model guess its labels?")
        # Open Images says in this way that an image does not show the class.
        if _is("confidence", header[n]):
            labels = ["" if x == "0" else label for label, x in zip(labels, cells, strict=True)]

    rows: dict[str, tuple[Sample, str]] = {}
    blank, alone = [], set() if given else set(labels)
    for (number, cells), cell, split in zip(body, labels, splits, strict=True):
        where, classes = f"{file.path}, {sheet.unit} {number}", _classes_in(cell, alone)
        if split not in ("", "train", "validation", "test", "unlabelled"):
            raise InputError(f"{where}: the split is {split}. Write train, val or test.")
        if len(classes) > 1:
            raise InputError(
                f"{where} gives {cells[place]} several classes: {some(classes)}. Keep one per "
                "image. If that text is one class, name its column with --label_column."
            )
        if not classes or is_no_label(label := classes.pop(), wanted):
            blank.append(cell)
            continue
        if len(images := index.find(cells[place], file, split or "train")) > 1:
            paths = some(image.path for image in images)
            raise InputError(f"{where}: {cells[place]} could be {paths}. Write its folder too.")
        image = images[0] if images else MissingFile(f"{cells[place]} ({where})")
        row = Sample(image, label), split or index.split_of(image) or "train"
        if (earlier := rows.setdefault(image.path, row)[0].class_name) != label:
            raise InputError(
                f"{where}: {cells[place]} already has the class {earlier!r}. Keep one of them."
            )
    if blank:
        rest = f"with no label: {some(set(blank))}"
        notes.append(f"Passed over {counted(len(blank), 'row')} of {file.name} {rest}.")
    return Table(file, list(rows.values()), not guess or _rank(guess) is not None, notes)


def _cut_from(labels: list[str]) -> str:
    """A label that starts with the last one, if no other row has that."""
    *others, last = labels
    if not last or last in others:
        return ""
    return next((label for label in others if label.startswith(last)), "")


def _misplaced(
    cells: list[str], header: list[str], place: int, find: Callable[[str], list[File]]
) -> str:
    """Why the cells of this row, or of those after it, are not what the header says they are."""
    # An unquoted comma does this, and so do R's row names.
    if any(cells[len(header) :]):
        return (
            "has more cells than its header. Give each column a heading, and put a cell that "
            "holds the delimiter in double quotes."
        )
    further = (re.split(r"[,;|\t]", line) for cell in cells for line in cell.split("\n")[1:])
    if any(len(row) > max(place, 1) and find(row[place].strip()) for row in further):
        return "ends a cell that holds other rows. Look above it for a quote that is not closed."
    filled = list(filter(None, cells))
    is_title = len(filled) == 1 and is_plain(filled[0])
    if (is_title or header[place] in filled) and not find(cells[place]):
        return "starts another table. Keep to one header, with a column for the split."
    return ""


def _image_column(
    file: File, rows: list[list[str]], find: Callable[[str], list[File]], layout: Layout
) -> tuple[int, int] | None:
    """The column that names the images, and the first row under the header."""
    columns = dict(enumerate(zip(*rows[:200], *rows[200::50], strict=True)))
    hits = {n: {cell for cell in cells if find(cell)} for n, cells in columns.items()}
    if not any(hits.values()):
        return None
    files = {n for n, cells in columns.items() if any(has_image_suffix(path_in(x)) for x in cells)}

    def start_of(place: int) -> int:
        named = (n for n, cells in enumerate(rows) if find(cells[place]))
        # A heading can pass for the name image.jpg.
        first = next((n for n in named if n > 9 or not _is("image|photo|file", rows[n][place])), 0)
        above = [n for n in range(first) if not any(has_image_suffix(path_in(x)) for x in rows[n])]
        known = [n for n in above if any(_rank(cell) is not None for cell in rows[n])]
        return (known or [n for n in above if rows[n][place]] or [-1])[-1] + 1

    start = start_of(max(hits, key=lambda n: (bool(hits[n]) and n in files, len(hits[n]))))
    header = rows[start - 1] if start else [""] * len(columns)
    fit = [n for n in hits if hits[n]]
    if layout.image_column:
        fit = _named(layout.image_column, header, fit)
    else:
        files.update(n for n in columns if _is(_IMAGE_HEADINGS, header[n]))

        def may_name_images(n: int) -> bool:
            """Labels, row numbers and other numbers can pass for cat.jpg or 1.jpg."""
            if _rank(header[n]) is not None or not all(map(str.isdigit, hits[n])):
                return _rank(header[n]) is None
            if start and _is(_ROW_NUMBERS, header[n]):
                return False
            return not files or (any(hits[x] for x in files) and not _is(_BOOKKEEPING, header[n]))

        fit = [n for n in fit if n in files or may_name_images(n)]
        most = max((len(hits[n]) for n in fit), default=0)
        fit = sorted((n for n in fit if 2 * len(hits[n]) > most), key=lambda n: -len(hits[n]))
    for other in fit[1:]:
        pairs = ((find(cells[fit[0]]), find(cells[other])) for cells in rows[start:])
        if any(one and two and set(one).isdisjoint(two) for one, two in pairs):
            raise _unclear(file, header, fit, "images", "image")
    return (fit[0], start_of(fit[0])) if fit else None


def _take_splits(header: list[str], columns: Columns, kept: Collection[int]) -> list[str] | None:
    """Removes the column of splits. Returns each row's role, or its quoted text if it has none."""
    labelled = bool(kept) or any(_rank(heading) is not None for heading in header)
    for n, cells in columns.items():
        heading, words = folded(header[n]), set(filter(None, cells))
        roles = set(map(role, words)) - {None} if len(words) < 10 else set()
        # Without a column of labels, `train` may be a class in a one-hot table.
        has_marks = labelled and is_plain(heading) and set(map(str.lower, words)) <= _MARKS.keys()
        marked = (heading.startswith("is") or has_marks) and role(heading.removeprefix("is"))
        by_heading = (
            marked or _is("(data)?split", heading) or (roles and _is(_SPLIT_HEADINGS, heading))
        )
        by_cells = len(roles) > 1 and all(map(is_plain, words)) and _rank(heading) is None
        if n in kept or not (by_heading or by_cells):
            continue
        del columns[n]
        if marked:
            meanings = {True: marked, False: "test" if marked == "train" else ""}
            return [meanings[_MARKS[x.lower()]] if x.lower() in _MARKS else repr(x) for x in cells]
        # Where no row is marked for training, the blank ones are.
        blank = "empty" if "train" in roles else "train" if words else ""
        return [role(cell) or repr(cell) if cell else blank for cell in cells]
    return None


def _labels(file: File, header: list[str], columns: Columns) -> tuple[list[str], str]:
    """Each row's label, and the name of its column unless its heading leaves no doubt."""
    ranks = {n: rank for n in columns if (rank := _rank(header[n])) is not None}
    if "x" in map(folded, header):
        ranks = {n: rank for n, rank in ranks.items() if folded(header[n]) != "y"}
    used = {n: cells for n, cells in columns.items() if any(cells)}
    marks = [n for n in used if header[n] and {x.lower() for x in used[n]} <= _MARKS.keys()]
    if len(marks) > 1 and ranks.keys() <= set(marks):
        rows = zip(*(used[n] for n in marks), strict=True)
        hot = [
            [header[n] for n, x in zip(marks, row, strict=True) if _MARKS[x.lower()]]
            for row in rows
        ]
        if all(len(names) == 1 for names in hot):
            return list(map(json.dumps, hot)), ""
        # Roboflow's file is always one-hot, and one stray cell must not drop a class.
        if (stray := used.keys() - marks) and file.name == "_classes.csv":
            raise InputError(
                f"The column {some(header[n] for n in stray)} of {file.path} holds "
                f"{some({x for n in stray for x in used[n]} - _MARKS.keys())}. Write 0 or 1."
            )
        if not stray and (not ranks or file.name == "_classes.csv"):
            return list(map(json.dumps, hot)), ""
        raise _unclear(file, header, used, "classes", "label")
    fit = sorted(ranks.keys() & used.keys(), key=lambda n: (ranks[n], n))
    if ranks and not fit:
        if role(file.name) == "test":
            return [], ""
        raise InputError(
            f"The column {some(header[n] for n in ranks)} of {file.path} is empty. Fill in each "
            "image's class, or name another column with --label_column."
        )
    repeating = {n for n, cells in used.items() if len(set(cells)) < len(cells)}
    if not fit:
        # Numbers that never repeat count or measure something.
        fit = [
            n
            for n, cells in used.items()
            if (n in repeating or any(re.search(r"[^\W\d]", cell) for cell in cells))
            and not _is(_BOOKKEEPING, header[n])
            and not has_image_suffix(path_in(cells[0]))
        ]
        if repeating.isdisjoint(fit):
            return [], ""
    # A column of the same class names holds labels too, whatever its heading.
    classes = {cell for cell in used[fit[0]] if re.search(r"[^\W\d]", cell)}
    others = [n for n in used if n not in fit and not _is(_NOT_LABELS, header[n])]
    fit += [n for n in others if 2 * sum(x in classes for x in used[n]) > sum(map(bool, used[n]))]
    if not all(ranks and agree(used[fit[0]], used[n]) for n in fit[1:]):
        raise _unclear(file, header, fit, "classes", "label")
    is_sure = ranks and (ranks[fit[0]] < 2 or repeating <= set(fit))
    return used[fit[0]], "" if is_sure else header[fit[0]] or str(fit[0] + 1)


def agree(ones: Sequence[str], others: Sequence[str], also: Collection[str] = ()) -> bool:
    """Whether two columns are the same classes under other names, as names and numbers are.

    `also` are further classes of `ones`, which cannot be another name for one of them.
    """
    pairs, names = set(zip(ones, others, strict=True)), set(ones)
    renamed = all(a == b or b.isdigit() or (b not in names and b not in also) for a, b in pairs)
    return renamed and len(pairs) == len(names) == len(set(others))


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
    is_label = len(item) == 1 and all(key == "name" or _rank(key) is not None for key in item)
    return item.values() if is_label else item.keys()


def _whole(cell: str) -> str:
    """A spreadsheet writes 3.0 or 3,0 for 3 once its column has a gap, and NumPy writes 3e+00."""
    return re.sub(r"(?i)^(\d+)([.,]0+)?(e\+0+)?$", r"\1", cell)


def _named(given: str | None, header: list[str], places: Collection[int]) -> list[int]:
    """The columns with this heading, or else the one with this number."""
    names = {n: folded(header[n]).removeprefix("choices.") for n in places}
    headed = [n for n in places if given and folded(given).removeprefix("choices.") == names[n]]
    return headed or [n for n in places if given == str(n + 1)]


def _rank(heading: str) -> int | None:
    return next((n for n, pattern in enumerate(_LABEL_HEADINGS) if _is(pattern, heading)), None)


def _is(pattern: str, heading: str) -> bool:
    return bool(re.fullmatch(pattern, folded(heading)))


def _unclear(
    file: File, header: list[str], places: Collection[int], what: str, flag: str
) -> InputError:
    return InputError(
        f"Cannot tell which column of {file.path} holds the {what}: "
        f"{some(header[n] or str(n + 1) for n in places)}. Name it with --{flag}_column."
    )
