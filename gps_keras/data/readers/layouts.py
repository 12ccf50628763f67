"""Whether a user's folder is labelled by its sub-folders or by tables, or why that is unclear."""

import collections
import contextlib
import dataclasses
import re
from collections.abc import Collection, Iterator, Sequence
from typing import NamedTuple

from gps_keras.data.io.archives import READ_ERRORS
from gps_keras.data.io.images import is_image
from gps_keras.data.io.tree import File, Folder
from gps_keras.data.near_copies import grouped_by_name
from gps_keras.data.readers import records, split_folders
from gps_keras.data.readers.class_folders import LAYOUT, TOP, has_images
from gps_keras.data.readers.columns import agree
from gps_keras.data.readers.image_index import ImageIndex
from gps_keras.data.readers.label_tables import Table, read_table
from gps_keras.data.readers.splits import is_batch, is_container, role
from gps_keras.data.source import ClassFilter, Layout, NoClassesError, Sample, Source
from gps_keras.utils.errors import InputError
from gps_keras.utils.messages import joined, message
from gps_keras.utils.text import a_few, counted, folded

_OUR_OUTPUT = {"run.json", "model.json", "report.html", "saved_model.pb"}
_DOUBTFUL = (
    r'(?i)-1|[-?"〃]|none|unknown|unsure|unsorted|un(classifi|categori[sz])ed|to_?do|tbd|skip'
)
_NO_CLASS = {"images", "img", "imgs", "photos", "pictures", "data"}
_ANNOTATIONS = {"masks", "labels", "annotations"}
_IMAGE_NAME = re.compile(rb"(?i)\w\.(jpe?g|png|bmp|webp|tiff?|heic)\b")


class _Unread(NamedTuple):
    """A file that looks like labels. One that `is_faulty` is not made up for by other tables."""

    why: str
    is_faulty: bool = False


def read(
    root: Folder, wanted: ClassFilter, layout: Layout = Layout(), table: File | None = None
) -> Source:
    """Reads class folders, or the tables that label the images under `root`, or the one given."""
    notes = list(_drop_our_output(root))
    source = _read(root, wanted, layout, table)
    names = source.class_names or ()
    doubtful = {name for name in names if re.fullmatch(_DOUBTFUL, name)}
    if names and not layout.class_folders and all(map(is_batch, names)):
        doubtful.update(names)
    if doubtful and not wanted:
        template = "Check that this is a class: {names}. {--class_list} picks classes."
        notes.append(message(template, names=a_few(doubtful)))
    spellings = collections.Counter(folded(name).rstrip(".") for name in names)
    if alike := [name for name in names if spellings[folded(name).rstrip(".")] > 1]:
        notes.append(f"These separate classes are spelt almost alike: {a_few(alike, 8)}.")
    if layout.group_folders and not any(sample.group for sample in source.samples()):
        notes.append(message("{--group_folders} has no effect: no class has sub-folders."))
    samples = grouped_by_name(source.samples())
    return dataclasses.replace(source, samples=lambda: samples, notes=(*source.notes, *notes))


def _read(root: Folder, wanted: ClassFilter, layout: Layout, table: File | None) -> Source:
    tables, unread = _read_tables(root, wanted, layout, table)
    if not (tables or unread):
        if layout.label_column or layout.image_column:
            raise InputError(_why_unread("", root, layout))
        source = split_folders.read(root, wanted, layout)
        _refuse_unlabelled(root, source.class_names or (), layout)
        return source
    by_folders = None
    if not (table or layout.label_column or layout.image_column):
        with contextlib.suppress(InputError):
            by_folders = split_folders.read(root, wanted, layout)
    names = (by_folders and by_folders.class_names) or ()
    # Folders such as images/ and batch_2/ give way to a label file, and mostly so does a lone one.
    holders = all(is_container(name) or is_batch(name) for name in names)
    lone = len(names) == 1 and (layout.several_classes or not tables)
    if by_folders and not (holders or lone):
        source = _checked_against(by_folders, tables)
    elif tables and not any(file.is_faulty for file in unread):
        source = _from_tables(root, tables, wanted, layout)
    else:
        why = max(unread, key=lambda file: file.is_faulty).why
        if len(names) > 1 or not holders:
            why = message("{why} If the folders are the classes, give {top}.", why=why, top=TOP)
        raise InputError(why)
    notes = [joined(["Not used:", file.why]) for file in unread[:3]]
    return dataclasses.replace(source, notes=(*source.notes, *notes))


def _read_tables(
    root: Folder, wanted: ClassFilter, layout: Layout, given: File | None
) -> tuple[list[Table], list[_Unread]]:
    files = [given] if given else [] if layout.class_folders else list(_label_files(root))
    index = ImageIndex(filter(is_image, root.walk()) if files else (), root.path)
    tables: list[Table] = []
    unread: list[_Unread] = []
    for file in files:
        sheets = []
        try:
            if file is given or re.fullmatch(records.READ, file.name, re.IGNORECASE):
                sheets = records.read_sheets(file)
            found = {x.name: read_table(x, index, layout, wanted) for x in sheets if x.lines}
        except InputError as error:
            unread.append(_Unread(error.message, bool(sheets) or _looks_like_labels(file)))
            continue
        tables += filter(None, found.values())
        for sheet in [name for name in found if not found[name]] if found else [""]:
            if file is given or _looks_like_labels(file):
                where = f"{file.path}, sheet {sheet}," if sheet else file.path
                unread.append(_Unread(_why_unread(where, root, layout, is_table=bool(sheets))))
    return tables, unread


def _refuse_unlabelled(root: Folder, names: Collection[str], layout: Layout) -> None:
    """Folders such as images/ and masks/ are no classes, unless the user says so."""
    lower = {name.lower() for name in names}
    if lower & _NO_CLASS and lower <= _NO_CLASS | _ANNOTATIONS and not layout.class_folders:
        remedy = message("If {names} is a class, give {top}.", names=a_few(names), top=TOP)
        raise NoClassesError(joined([f"{root.path} has no labels.", LAYOUT, remedy]))


def _drop_our_output(folder: Folder) -> Iterator[str]:
    """Removes the folders of runs, models and reports. Names those that have images too."""
    for name, inner in list(folder.entries.items()):
        if isinstance(inner, File):
            continue
        before = len(inner.entries)
        yield from _drop_our_output(inner)
        marks = _OUR_OUTPUT & inner.entries.keys()
        if marks or name == "runs" or len(inner.entries) < before:
            if not has_images(inner):
                del folder.entries[name]
            elif marks - {"report.html"}:
                del folder.entries[name]
                yield f"Passed over {inner.path}, which holds a model or a run: {a_few(marks)}."


def _label_files(folder: Folder, is_class: bool = False) -> Iterator[File]:
    """Inside a class folder a table is more likely of boxes or notes, unless its name tells."""
    start = "(?=metadata|labels?[.]|_classes)" if is_class else "(?!~[$]|readme|licen[sc]e)"
    for file in folder.files_named(f"{start}({records.READ}|{records.UNREAD})"):
        if role(file.name) != "unlabelled" and file.name not in _OUR_OUTPUT and not is_image(file):
            yield file
    for inner in (folders := folder.folders):
        holds = len(folders) == 1 or is_container(inner.name) or is_batch(inner.name)
        yield from _label_files(inner, is_class or (not holds and has_images(inner)))


def _looks_like_labels(file: File) -> bool:
    """Whether it is a table, is called labels, or is text that names image files."""
    if re.fullmatch(records.NAMED_LABELS, file.name, re.IGNORECASE):
        return True
    if not re.search(r"\.(json|xml|ya?ml|txt)$", file.name, re.IGNORECASE):
        return role(file.name) != "test"
    with contextlib.suppress(*READ_ERRORS), file.open() as stream:
        return bool(_IMAGE_NAME.search(stream.read(10**6).replace(b"\0", b"")))
    return False


def _why_unread(file: str, root: Folder, layout: Layout, is_table: bool = True) -> str:
    if not is_table:
        return f"{file} may hold labels, but its format is not read. {records.REMEDY}"
    start = f"{file} gives no" if file else "No table gives"
    given = [f" in a column {x!r}" if x else "" for x in (layout.label_column, layout.image_column)]
    cause = f"{start} labels{given[0]} to images{given[1]} under {root.path}."
    remedy = message("{--image_column} and {--label_column} name those columns.")
    return joined([cause, "Each row needs the name of an image there, and its class.", remedy])


def _from_tables(
    root: Folder, tables: Sequence[Table], wanted: ClassFilter, layout: Layout
) -> Source:
    rows: dict[str, tuple[Sample, str, File]] = {}
    for table in tables:
        for sample, split in table.rows:
            path, row = sample.picture.path, (sample, split, table.file)
            other, other_split, file = rows.setdefault(path, row)
            if other.class_name != sample.class_name:
                raise InputError(
                    f"{file.path} and {table.file.path} give {path} different classes. "
                    "Give the path of the right table, in place of its folder."
                )
            # A table of all images may stand beside one of the test images.
            if split != other_split == "train":
                rows[path] = row
    present = {split for _, split, _ in rows.values()}
    # With no training split, whatever there is gets split here.
    used = ["train", "test" if "test" in present else "validation"] if "train" in present else None

    def group_of(path: str, label: str) -> str:
        folders = re.split(r"[/\\]", path.removeprefix(root.path))[1:-1]
        own = [name for name in folders if name != label and not is_container(name)]
        return "/".join(own) if layout.group_folders else ""

    samples = [
        sample._replace(
            is_test=bool(used) and split != "train", group=group_of(path, sample.class_name)
        )
        for path, (sample, split, _) in rows.items()
        if (not used or split in used) and (wanted is None or sample.class_name in wanted)
    ]
    notes = [note for table in tables for note in table.notes]
    if used and "validation" in present.difference(used):
        notes.append("The validation images are not used.")
    if unlisted := [f.name for f in root.walk() if f.path not in rows and is_image(f)]:
        notes.append(
            f"Passed over {counted(len(unlisted), 'image')} with no label: {a_few(unlisted, 2)}."
        )
    if not rows:
        raise InputError(f"No row of {tables[0].file.path} has a label. Fill in the classes.")
    files = list(dict.fromkeys(table.file for table in tables))
    return Source.of_files(samples, files, notes, f"labels from {a_few(f.name for f in files)}")


def _checked_against(source: Source, tables: Sequence[Table]) -> Source:
    """Class folders, unless a table sorts the images otherwise. A table may add test images."""
    samples = {sample.picture.path: sample for sample in source.samples()}
    # A table writes the folder 00007 as 7.
    spelling = {re.sub(r"^0+(?=\d)", "", name): name for name in source.class_names or ()}
    spelling |= {name: name for name in source.class_names or ()}
    tests: dict[str, list[Sample]] = {}
    notes = list(source.notes)
    choice = "Give the table's own path to use it, or keep to the folders with {top}."
    for table in tables:
        known = [sample for sample, _ in table.rows if sample.picture.path in samples]
        folders = [samples[each.picture.path].class_name for each in known]
        labels = [spelling.get(each.class_name, each.class_name) for each in known]
        if table.headed and not agree(folders, labels, spelling):
            cause = f"{table.file.path} and the folders give the images different classes."
            raise InputError(joined([cause, message(choice, top=TOP)]))
        if folders != labels:
            doubt = f"The folders name the classes, and {table.file.name} does not."
            notes.append(joined([doubt, message(choice, top=TOP)]))
        if table.headed and not any(each.is_test for each in samples.values()):
            tests[table.file.name] = [
                each._replace(class_name=spelling[each.class_name], is_test=True)
                for each, split in table.rows
                if split in ("test", "validation") and each.class_name in spelling
            ]
    name = max(tests, key=lambda name: len(tests[name]), default="")
    if not tests.get(name) or samples.keys() <= {each.picture.path for each in tests[name]}:
        return dataclasses.replace(source, notes=tuple(notes))
    splits = f"{source.splits}; test labels from {name!r}"
    notes = [note for note in notes if not isinstance(note, split_folders.UnusedFolderNote)]
    samples |= {each.picture.path: each for each in tests[name]}
    return Source.of_files(samples.values(), [each.file for each in tables], notes, splits)
