"""Which columns of a table hold the image, the class and the split. Two that fit stop the run."""

import itertools
import json
import re
from collections.abc import Callable, Collection, Sequence
from typing import NamedTuple

from gps_keras.data.io.images import has_image_suffix
from gps_keras.data.io.tree import File
from gps_keras.data.readers.image_index import path_in
from gps_keras.data.readers.splits import is_plain, role
from gps_keras.utils.errors import InputError
from gps_keras.utils.messages import argument
from gps_keras.utils.text import a_few, folded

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
_YES, _NO = {"1", "true", "yes"}, {"", "0", "false", "no"}
_LETTER = re.compile(r"[^\W\d]")

Find = Callable[[str], list[File]]


class Column(NamedTuple):
    place: int
    heading: str
    cells: list[str]

    @property
    def name(self) -> str:
        return self.heading or str(self.place + 1)

    def is_headed(self, pattern: str) -> bool:
        return bool(re.fullmatch(pattern, folded(self.heading)))

    def is_yes_or_no(self) -> bool:
        return set(map(str.lower, self.cells)) <= _YES | _NO

    def repeats(self) -> bool:
        return len(set(self.cells)) < len(self.cells)


def is_label_heading(heading: str) -> bool:
    return _rank(heading) < len(_LABEL_HEADINGS)


def _rank(heading: str) -> int:
    ranks = (n for n, words in enumerate(_LABEL_HEADINGS) if re.fullmatch(words, folded(heading)))
    return next(ranks, len(_LABEL_HEADINGS))


def named(given: str | None, columns: Sequence[Column]) -> list[Column]:
    """The columns with this heading, or else the one with this number."""
    heading = folded(given or "").removeprefix("choices.")
    headed = [x for x in columns if given and folded(x.heading).removeprefix("choices.") == heading]
    return headed or [x for x in columns if given == str(x.place + 1)]


def find_images(
    file: File, rows: list[list[str]], find: Find, given: str | None
) -> tuple[int, int] | None:
    """The place of the column that names the images, and of the first row under the header."""
    sampled = list(zip(*rows[:200], *rows[200::50], strict=True))
    hits = {n: found for n, cells in enumerate(sampled) if (found := list(filter(find, {*cells})))}
    if not hits:
        return None
    files = {n for n, cells in enumerate(sampled) if any(map(_is_file_name, cells))}
    start = _first_row(rows, max(hits, key=lambda n: (n in files, len(hits[n]))), find)
    header = rows[start - 1] if start else [""] * len(sampled)
    files.update(n for n, x in enumerate(header) if re.fullmatch(_IMAGE_HEADINGS, folded(x)))
    fit = [Column(n, header[n], cells) for n, cells in hits.items()]
    fit = named(given, fit) if given else _likely_images(fit, files, has_header=start > 0)
    for other in fit[1:]:
        pairs = ((find(cells[fit[0].place]), find(cells[other.place])) for cells in rows[start:])
        if any(one and two and set(one).isdisjoint(two) for one, two in pairs):
            raise _unclear(file, fit, "images", "image_column")
    return (fit[0].place, _first_row(rows, fit[0].place, find)) if fit else None


def _first_row(rows: list[list[str]], place: int, find: Find) -> int:
    """The header is the last row above the images that has a label's heading, or else any."""
    found = ((n, folded(cells[place])) for n, cells in enumerate(rows) if find(cells[place]))
    # A heading can pass for the name image.jpg.
    first = next((n for n, cell in found if n > 9 or cell not in ("image", "photo", "file")), 0)
    above = [n for n in range(first) if not any(map(_is_file_name, rows[n]))]
    headers = [n for n in above if any(map(is_label_heading, rows[n]))]
    headers = headers or [n for n in above if rows[n][place]]
    return headers[-1] + 1 if headers else 0


def _likely_images(hits: list[Column], files: set[int], has_header: bool) -> list[Column]:
    """The columns that name most images, best first. `files` are the places that look the part."""
    finds_files = any(column.place in files for column in hits)

    def may_name_images(column: Column) -> bool:
        """Labels, row numbers and other numbers can pass for cat.jpg or 1.jpg."""
        if is_label_heading(column.heading):
            return False
        if not all(map(str.isdigit, column.cells)):
            return True
        if has_header and column.is_headed(_ROW_NUMBERS):
            return False
        return not files or (finds_files and not column.is_headed(_BOOKKEEPING))

    fit = [column for column in hits if column.place in files or may_name_images(column)]
    fit.sort(key=lambda column: -len(column.cells))
    return [column for column in fit if 2 * len(column.cells) > len(fit[0].cells)]


def take_splits(columns: list[Column], given: Sequence[Column]) -> list[str]:
    """Removes the column of splits. Returns each row's role, or its quoted text if it has none."""
    has_labels = bool(given) or any(is_label_heading(column.heading) for column in columns)
    for column in [x for x in columns if x not in given]:
        if splits := _marked_splits(column, has_labels) or _named_splits(column):
            columns.remove(column)
            return splits
    return []


def _marked_splits(column: Column, has_labels: bool) -> list[str]:
    """Reads a column such as is_valid, which says yes or no."""
    heading = folded(column.heading)
    # Without a column of labels, `train` may be a class in a one-hot table.
    is_marks = heading.startswith("is") or (
        has_labels and is_plain(heading) and column.is_yes_or_no()
    )
    if not (is_marks and (marked := role(heading.removeprefix("is")))):
        return []
    roles = dict.fromkeys(_YES, marked) | dict.fromkeys(_NO, "test" if marked == "train" else "")
    return [roles.get(cell.lower(), repr(cell)) for cell in column.cells]


def _named_splits(column: Column) -> list[str]:
    """Reads a column of words such as train and test."""
    words = set(filter(None, column.cells))
    roles = set(map(role, words)) - {None} if len(words) < 10 else set()
    by_heading = column.is_headed("(data)?split") or (roles and column.is_headed(_SPLIT_HEADINGS))
    by_cells = len(roles) > 1 and all(map(is_plain, words)) and not is_label_heading(column.heading)
    if not (by_heading or by_cells):
        return []
    # Where no row is marked for training, the blank ones are.
    blank = "empty" if "train" in roles else "train" if words else ""
    return [role(cell) or repr(cell) if cell else blank for cell in column.cells]


def find_labels(file: File, columns: Sequence[Column]) -> tuple[list[str], str]:
    """Each row's label, and the name of its column unless its heading leaves no doubt."""
    headed = [column for column in columns if is_label_heading(column.heading)]
    if any(column.is_headed("x") for column in columns):
        headed = [column for column in headed if not column.is_headed("y")]
    used = [column for column in columns if any(column.cells)]
    marks = [column for column in used if column.heading and column.is_yes_or_no()]
    if len(marks) > 1 and all(column in marks for column in headed):
        return _one_hot(file, marks, used, bool(headed)), ""
    if not headed:
        return _unheaded_labels(file, used)
    if fit := sorted((x for x in headed if x in used), key=lambda x: _rank(x.heading)):
        best, *rivals = fit + _same_classes(fit, used)
        if not all(agree(best.cells, rival.cells) for rival in rivals):
            raise _unclear(file, [best, *rivals], "classes", "label_column")
        is_sure = _rank(best.heading) < 2 or all(x in (best, *rivals) for x in used if x.repeats())
        return best.cells, "" if is_sure else best.name
    if role(file.name) == "test":
        return [], ""
    template = (
        "The column {names} of {file.path} is empty. Fill in each image's class, or name another "
        "column with {--label_column}."
    )
    raise InputError.of(template, names=a_few(x.heading for x in headed), file=file)


def _one_hot(file: File, marks: list[Column], used: list[Column], is_headed: bool) -> list[str]:
    """Each row's marked headings, in the form that a sheet's cell has for a list."""
    rows = zip(*([cell.lower() in _YES for cell in x.cells] for x in marks), strict=True)
    hot = [[column.heading for column in itertools.compress(marks, row)] for row in rows]
    if any(len(names) != 1 for names in hot):
        stray = [column for column in used if column not in marks]
        if file.name != "_classes.csv" and (stray or is_headed):
            raise _unclear(file, used, "classes", "label_column")
        # Roboflow's file is always one-hot, and one stray cell must not drop a class.
        if stray:
            raise InputError(
                f"The column {a_few(x.heading for x in stray)} of {file.path} holds "
                f"{a_few({cell for x in stray for cell in x.cells} - _YES - _NO)}. Write 0 or 1."
            )
    return list(map(json.dumps, hot))


def _unheaded_labels(file: File, used: list[Column]) -> tuple[list[str], str]:
    """The one column that could hold classes. Numbers that never repeat count or measure things."""
    fit = [x for x in used if x.repeats() or any(map(_LETTER.search, x.cells))]
    fit = [x for x in fit if not x.is_headed(_BOOKKEEPING) and not _is_file_name(x.cells[0])]
    if not any(column.repeats() for column in fit):
        return [], ""
    if len(fit := fit + _same_classes(fit, used)) > 1:
        raise _unclear(file, fit, "classes", "label_column")
    return fit[0].cells, fit[0].name


def _same_classes(fit: list[Column], used: list[Column]) -> list[Column]:
    """A column of the best one's class names holds labels too, whatever its heading."""
    classes = set(filter(_LETTER.search, fit[0].cells))
    others = [x for x in used if x not in fit and not x.is_headed(_NOT_LABELS)]
    return [x for x in others if 2 * sum(y in classes for y in x.cells) > sum(map(bool, x.cells))]


def agree(ones: Sequence[str], others: Sequence[str], also: Collection[str] = ()) -> bool:
    """Whether two columns are the same classes under other names, as names and numbers are.

    `also` are further classes of `ones`, which cannot be another name for one of them.
    """
    pairs, names = set(zip(ones, others, strict=True)), set(ones)
    renamed = all(a == b or b.isdigit() or (b not in names and b not in also) for a, b in pairs)
    return renamed and len(pairs) == len(names) == len(set(others))


def _is_file_name(cell: str) -> bool:
    return has_image_suffix(path_in(cell))


def _unclear(file: File, columns: Sequence[Column], what: str, option: str) -> InputError:
    names = a_few(column.name for column in columns)
    cause = f"Cannot tell which column of {file.path} holds the {what}: {names}."
    return InputError.of("{cause} Name it with {it}.", cause=cause, it=argument(option))
