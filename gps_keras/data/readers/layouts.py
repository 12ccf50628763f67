"""Working out how a user's folder holds its splits and labels, or saying why that is unclear."""

import collections
import contextlib
import dataclasses
import re
from collections.abc import Iterator, Sequence

from gps_keras.data.io.archives import READ_ERRORS
from gps_keras.data.io.images import is_image
from gps_keras.data.io.tree import File, Folder, normalised
from gps_keras.data.near_copies import grouped_by_name
from gps_keras.data.readers import class_folders, records
from gps_keras.data.readers.class_folders import LAYOUT, has_images, holds_folders
from gps_keras.data.readers.image_index import ImageIndex
from gps_keras.data.readers.label_tables import Table, agree, read_table
from gps_keras.data.readers.splits import is_batch, is_container, is_no_label, is_plain, role
from gps_keras.data.source import ClassFilter, Layout, Sample, Source
from gps_keras.utils.errors import InputError
from gps_keras.utils.text import counted, folded, some

_OUR_OUTPUT = {"run.json", "model.json", "report.html", "saved_model.pb"}
_DOUBTFUL = (
    r'(?i)-1|[-?"〃]|none|unknown|unsure|unsorted|un(classifi|categori[sz])ed|to_?do|tbd|skip'
)
_NO_CLASS = {"images", "img", "imgs", "photos", "pictures", "data"}
_ANNOTATIONS = {"masks", "labels", "annotations"}
_TEACHABLE_MACHINE = "-!-"
_IMAGE_NAME = re.compile(rb"(?i)\w\.(jpe?g|png|bmp|webp|tiff?|heic)\b")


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
        notes.append(f"Check that this is a class: {some(doubtful)}. --class_list picks classes.")
    spellings = collections.Counter(folded(name).rstrip(".") for name in names)
    if alike := [name for name in names if spellings[folded(name).rstrip(".")] > 1]:
        notes.append(f"These separate classes are spelt almost alike: {some(alike, 8)}.")
    if layout.group_folders and not any(sample.group for sample in source.samples()):
        notes.append("--group_folders has no effect: no class has sub-folders.")
    samples = grouped_by_name(source.samples())
    return dataclasses.replace(source, samples=lambda: samples, notes=(*source.notes, *notes))


def _read(root: Folder, wanted: ClassFilter, layout: Layout, table: File | None) -> Source:
    files = [table] if table else [] if layout.class_folders else list(_label_files(root))
    index = ImageIndex(filter(is_image, root.walk()) if files else (), root.path)
    tables: list[Table] = []
    # Why each file that looks like labels was not read, and whether it names the images.
    unread: dict[str, bool] = {}
    for file in files:
        sheets = []
        try:
            if file is table or re.fullmatch(records.READ, file.name, re.IGNORECASE):
                sheets = records.read_sheets(file)
            found = {x.name: read_table(file, x, index, layout, wanted) for x in sheets if x.lines}
        except InputError as error:
            unread[str(error)] = bool(sheets) or _looks_like_labels(file)
            continue
        tables += filter(None, found.values())
        for sheet in [name for name in found if not found[name]] if found else [""]:
            if file is table or _looks_like_labels(file):
                where = f"{file.path}, sheet {sheet}," if sheet else file.path
                unread[_why_unread(where, root, layout, bool(sheets))] = False
    by_folders = None
    try:
        if not (table or layout.label_column or layout.image_column):
            by_folders = _read_folders(root, wanted, layout)
    except InputError:
        if not (tables or unread):
            raise
    names = (by_folders and by_folders.class_names) or ()
    if by_folders and not (tables or unread):
        lower = {name.lower() for name in names}
        if lower & _NO_CLASS and lower <= _NO_CLASS | _ANNOTATIONS and not layout.class_folders:
            raise InputError(
                f"{root.path} has no labels. {LAYOUT} If {some(names)} is a class, give "
                "--class_folders=top."
            )
        return by_folders
    # Folders such as images/ and batch_2/ give way to a label file, and mostly so does a lone one.
    holders = all(is_container(name) or is_batch(name) for name in names)
    lone = len(names) == 1 and (layout.several_classes or not tables)
    if by_folders and not (holders or lone):
        source = _checked_against(by_folders, tables)
    elif not tables or any(unread.values()):
        reasons = sorted(unread, key=unread.__getitem__, reverse=True)
        other = " If the folders are the classes, give --class_folders=top."
        other *= len(names) > 1 or not holders
        raise InputError(reasons[0] + other if reasons else _why_unread("", root, layout, True))
    else:
        source = _from_tables(root, tables, wanted, layout)
    notes = [f"Not used: {reason}" for reason in list(unread)[:3]]
    return dataclasses.replace(source, notes=(*source.notes, *notes))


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
                yield f"Passed over {inner.path}, which holds a model or a run: {some(marks)}."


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


def _why_unread(file: str, root: Folder, layout: Layout, is_table: bool) -> str:
    if not is_table:
        return f"{file} may hold labels, but its format is not read. {records.REMEDY}"
    given = [f" in a column {x!r}" if x else "" for x in (layout.label_column, layout.image_column)]
    return (
        f"{f'{file} gives no' if file else 'No table gives'} labels{given[0]} to images"
        f"{given[1]} under {root.path}. Each row needs the name of an image there, and its class. "
        "--image_column and --label_column name those columns."
    )


def _from_tables(
    root: Folder, tables: Sequence[Table], wanted: ClassFilter, layout: Layout
) -> Source:
    rows: dict[str, tuple] = {}
    for table in tables:
        for sample, split in table.rows:
            other, other_split, file = rows.setdefault(
                sample.picture.path, (sample, split, table.file)
            )
            if other.class_name != sample.class_name:
                raise InputError(
                    f"{file.path} and {table.file.path} give {sample.picture.path} different "
                    "classes. Give the path of the right table, in place of its folder."
                )
            # A table of all images may stand beside one of the test images.
            if split != other_split == "train":
                rows[sample.picture.path] = (sample, split, table.file)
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
            f"Passed over {counted(len(unlisted), 'image')} with no label: {some(unlisted, 2)}."
        )
    if not rows:
        raise InputError(f"No row of {tables[0].file.path} has a label. Fill in the classes.")
    files = list(dict.fromkeys(table.file for table in tables))
    return Source.of_files(samples, files, notes, f"labels from {some(f.name for f in files)}")


def _checked_against(source: Source, tables: Sequence[Table]) -> Source:
    """Class folders, unless a table sorts the images otherwise. A table may add test images."""
    samples = {sample.picture.path: sample for sample in source.samples()}
    # A table writes the folder 00007 as 7.
    spelling = {re.sub(r"^0+(?=\d)", "", name): name for name in source.class_names or ()}
    spelling |= {name: name for name in source.class_names or ()}
    tests: dict[str, list] = {}
    notes = list(source.notes)
    for table in tables:
        known = [(x, split) for x, split in table.rows if x.picture.path in samples]
        pairs = [
            (samples[x.picture.path].class_name, spelling.get(x.class_name, x.class_name))
            for x, _ in known
        ]
        folders, labels = [folder for folder, _ in pairs], [label for _, label in pairs]
        choice = (
            "Give the table's own path to use it, or keep to the folders with --class_folders=top."
        )
        if table.headed and not agree(folders, labels, spelling):
            raise InputError(
                f"{table.file.path} and the folders give the images different classes. {choice}"
            )
        if folders != labels:
            notes.append(f"The folders name the classes, and {table.file.name} does not. {choice}")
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
    notes = [note for note in notes if not re.search("so no labels|^Folders not used", note)]
    samples |= {each.picture.path: each for each in tests[name]}
    return Source.of_files(samples.values(), [each.file for each in tables], notes, splits)


def _read_folders(root: Folder, wanted: ClassFilter, layout: Layout) -> Source:
    def may_be_class(folder: Folder) -> bool:
        wraps = is_container(folder.name) or folder.name == root.name.partition(".")[0]
        wraps = wraps or any(role(x.name) and is_plain(x.name) for x in folder.folders)
        lone = len(folder.folders) == 1 and not is_batch(folder.folders[0].name)
        return not (layout.several_classes or wraps or lone)

    above = class_folders.unwrap(root, may_be_class)
    inner = above if layout.class_folders == "top" else class_folders.unwrap(above)
    root, notes = _above_the_splits(inner)
    if inner is not above and not layout.class_folders:
        doubt = f"If {above.folders[0].name!r} is the one class, give --class_folders=top"
        if all(is_batch(each.name) for each in inner.folders):
            raise InputError(
                f"Cannot tell whether the folders in {inner.path} are classes. {doubt}; "
                "if they are, give --class_folders=innermost."
            )
        notes.append(f"The folders in {inner.path} are read as the classes. {doubt}.")
    named = [(x, *normalised(x.name).rpartition(_TEACHABLE_MACHINE)[:2]) for x in root.files]
    if taught := [Sample(x, label) for x, label, mark in named if mark and is_image(x)]:
        return Source.of_files(taught, splits="labels from Teachable Machine's file names")
    train = _named(root, "train")
    others = [folder for folder in root.folders if folder not in train]
    unsure = not any(role(x.name) in ("test", "validation") for x in others) and any(
        has_images(each) and not role(each.name) for each in others
    )
    if not train or (unsure and layout.class_folders):
        _refuse_unnamed_splits(root, layout)
        if flat := [
            each.name
            for each in root.folders
            if is_plain(each.name) and not is_no_label(each.name, None)
        ]:
            notes.append(f"{some(flat)} is read as a class. If it is a split, move it elsewhere.")
        return class_folders.from_splits([root], [], wanted, notes, layout)
    if unsure:
        raise InputError(
            f"Cannot tell whether {train[0].path} is a class or the training split. If it is the "
            "split, give its own path; if it is a class, add --class_folders=top."
        )
    test = _named(root, "test") or _named(root, "validation")
    notes += [
        f"{each.name}/ has no class folders, so no labels."
        for each in others
        if role(each.name) == "test" and not _has_classes(each)
    ]
    if unused := [folder.name for folder in others if folder not in test]:
        notes.append(f"Folders not used: {some(unused)}.")
    source = class_folders.from_splits(train, test, wanted, notes, layout)
    words = [
        f"{use} on {some(x.name for x in xs)}"
        for use, xs in (("training", train), ("testing", test))
        if xs
    ]
    return dataclasses.replace(source, splits=", ".join(words))


def _above_the_splits(root: Folder) -> tuple[Folder, list[str]]:
    """The highest folder that has a training split, or else `root`."""
    level = [root]
    while level and not (found := [folder for folder in level if _named(folder, "train")]):
        level = [inner for folder in level for inner in folder.folders if inner.folders]
    if not level or found == [root]:
        return root, []
    if len(found) > 1:
        raise InputError(
            f"{root.path} holds several data sets: {some(x.path for x in found)}. "
            "Give the path of one."
        )
    return found[0], [f"Only {found[0].path} is read, since it holds the splits."]


def _has_classes(split: Folder) -> bool:
    return holds_folders(class_folders.inside(split)) and not class_folders.own_splits(split)


def _named(root: Folder, split: str) -> list[Folder]:
    """The folders of that role which have class folders: one, or the numbered parts of one."""
    found = [x for x in root.folders if role(x.name) == split and _has_classes(x)]
    found = [each for each in found if is_plain(each.name)] or found
    if len({re.sub(r"\d+", "", each.name) for each in found}) > 1:
        raise InputError(
            f"{root.path} has several {split} splits: {some(x.name for x in found)}. Keep one."
        )
    return found


def _refuse_unnamed_splits(root: Folder, layout: Layout) -> None:
    folders = [each for each in root.folders if has_images(each)]
    splits = [x for x in folders if role(x.name) and not class_folders.own_splits(x)]
    if len(folders) > 1 and splits == folders and len({role(x.name) for x in splits}) > 1:
        raise InputError(f"{root.path} has no train/ with class folders in it. {LAYOUT}")
    inner = {frozenset(x.name for x in class_folders.inside(each).folders) for each in folders}
    repeated = len(inner) == 1 and sum(not is_plain(name) for name in min(inner)) > 1
    lots = folders if all(is_batch(each.name) for each in folders) else splits
    if (
        not (layout.class_folders or layout.group_folders)
        and len(folders) > 1
        and (any(map(_has_classes, lots)) or (repeated and len(folders) <= 3))
    ):
        raise InputError(
            f"Cannot tell whether {some(x.name for x in folders)} in {root.path} are classes or "
            "hold them. Name splits train/ and test/, or give --class_folders=top or innermost."
        )
