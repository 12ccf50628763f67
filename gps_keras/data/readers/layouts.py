"""Working out how a user's folder holds its splits and labels, or saying why that is unclear."""

import contextlib
import dataclasses
import re
from collections.abc import Iterator, Sequence

from gps_keras.data.io.images import is_image
from gps_keras.data.io.tree import File, Folder
from gps_keras.data.readers import class_folders
from gps_keras.data.readers.class_folders import LAYOUT, has_images, holds_folders
from gps_keras.data.readers.label_tables import SUFFIX, ImageIndex, Table, read_table
from gps_keras.data.readers.splits import is_container, is_plain, role
from gps_keras.data.source import ClassFilter, Layout, Source
from gps_keras.utils.errors import InputError
from gps_keras.utils.text import counted, some


def read(
    root: Folder, wanted: ClassFilter, layout: Layout = Layout(), table: File | None = None
) -> Source:
    """Reads class folders, or the tables that label the images under `root`, or the one given."""
    files = [table] if table else [] if layout.class_folders else list(_tables(root))
    index = ImageIndex(filter(is_image, root.walk()) if files else (), root.path)
    by_folders = None
    try:
        if not (table or layout.label_column):
            by_folders = _read_folders(root, wanted, layout)
    except InputError:
        if not any(read_table(file, index, None) for file in files):
            raise
    # Folders with names such as images/ or train_2/ give way to a table.
    has_classes = by_folders and not all(map(is_container, by_folders.class_names or ()))
    tables: list[Table] = []
    for file in files:
        # Beside class folders, a table that makes no sense as labels is of something else.
        with contextlib.suppress(*[InputError] if has_classes else []):
            tables += filter(None, [read_table(file, index, layout.label_column)])
    if by_folders and (has_classes or not files):
        return _checked_against(by_folders, [each for each in tables if each.headed], wanted)
    if not tables:
        column = f" in a column {layout.label_column!r}" if layout.label_column else ""
        raise InputError(
            f"No table gives labels{column} to images in {root.path}. Each row needs an image's "
            "file name and its class. If the folders are the classes, give --class_folders=top."
        )
    return _from_tables(root, tables, wanted)


def _tables(folder: Folder) -> Iterator[File]:
    """Those outside the class folders, where a table is more likely of boxes or notes."""
    yield from (file for file in folder.files_named(SUFFIX) if role(file.name) != "unlabelled")
    for inner in folder.folders:
        if len(folder.folders) == 1 or is_container(inner.name) or not has_images(inner):
            yield from _tables(inner)


def _from_tables(root: Folder, tables: Sequence[Table], wanted: ClassFilter) -> Source:
    rows: dict[str, tuple] = {}
    for table in tables:
        for sample, split in table.rows:
            other, other_split, file = rows.setdefault(
                sample.picture.path, (sample, split, table.file)
            )
            if other.class_name != sample.class_name:
                raise InputError(
                    f"{file.path} and {table.file.path} give {sample.picture.path} different "
                    "classes. Give the right table as --dataset."
                )
            # A table of all images may stand beside one of the test images.
            if split != other_split == "train":
                rows[sample.picture.path] = (sample, split, table.file)
    present = {split for _, split, _ in rows.values()}
    # With no training split, whatever there is gets split here.
    used = ["train", "test" if "test" in present else "validation"] if "train" in present else None
    samples = [
        sample._replace(is_test=bool(used) and split != "train")
        for sample, split, _ in rows.values()
        if (not used or split in used) and (wanted is None or sample.class_name in wanted)
    ]
    notes = [note for table in tables for note in table.notes]
    if used and "validation" in present.difference(used):
        notes.append("The validation images are not used.")
    if unlisted := [f.name for f in root.walk() if f.path not in rows and is_image(f)]:
        notes.append(
            f"Passed over {counted(len(unlisted), 'image')} with no label: {some(unlisted, 2)}."
        )
    files = [table.file for table in tables]
    return Source.of_files(samples, files, notes, f"labels from {some(f.name for f in files)}")


def _checked_against(source: Source, tables: Sequence[Table], wanted: ClassFilter) -> Source:
    """Class folders, unless a table gives one several classes. A table may add test images."""
    samples = {sample.picture.path: sample for sample in source.samples()}
    # A table writes the folder 00007 as 7.
    spelling = {re.sub(r"^0+(?=\d)", "", name): name for name in source.class_names or ()}
    spelling |= {name: name for name in source.class_names or ()}
    tests: dict[str, list] = {}
    for table in tables:
        known = [each for each, _ in table.rows if each.picture.path in samples]
        pairs = {(each.class_name, samples[each.picture.path].class_name) for each in known}
        if len(pairs) > len({folder for _, folder in pairs}):
            raise InputError(
                f"{table.file.path} and the folders give the images different classes. Give the "
                "table as --dataset, or keep to the folders with --class_folders=top."
            )
        if not any(each.is_test for each in samples.values()):
            tests[table.file.name] = [
                each._replace(class_name=spelling[each.class_name], is_test=True)
                for each, split in table.rows
                if split in ("test", "validation")
                and each.class_name in spelling
                and each not in known
            ]
    name = max(tests, key=lambda name: len(tests[name]), default="")
    if not tests.get(name):
        return source
    splits = f"{source.splits}; test labels from {name!r}"
    notes = [note for note in source.notes if not re.search("so no labels|^Folders not used", note)]
    return Source.of_files(
        [*samples.values(), *tests[name]], [t.file for t in tables], notes, splits
    )


def _read_folders(root: Folder, wanted: ClassFilter, layout: Layout) -> Source:
    root, notes = _above_the_splits(class_folders.unwrap(root))
    train = _named(root, "train")
    others = [folder for folder in root.folders if folder not in train]
    unsure = not any(role(x.name) in ("test", "validation") for x in others) and any(
        has_images(each) and not role(each.name) for each in others
    )
    if not train or (unsure and layout.class_folders):
        _refuse_unnamed_splits(root, layout)
        if flat := [each.name for each in root.folders if role(each.name) and is_plain(each.name)]:
            notes.append(f"{some(flat)} is read as a class. If it is a split, move it elsewhere.")
        return class_folders.from_splits([root], [], wanted, notes, layout.class_folders)
    if unsure:
        raise InputError(
            f"Cannot tell whether {train[0].path} is a class or the training split. If it is the "
            "split, give it as --dataset; if it is a class, add --class_folders=top."
        )
    test = _named(root, "test") or _named(root, "validation")
    notes += [
        f"{each.name}/ has no class folders, so no labels."
        for each in others
        if role(each.name) == "test" and not _has_classes(each)
    ]
    if unused := [folder.name for folder in others if folder not in test]:
        notes.append(f"Folders not used: {some(unused)}.")
    source = class_folders.from_splits(train, test, wanted, notes, layout.class_folders)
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
            "Give one as --dataset."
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
    nested_split = any(_has_classes(each) for each in splits)
    if (
        not layout.class_folders
        and len(folders) > 1
        and (nested_split or (repeated and len(folders) <= 3))
    ):
        raise InputError(
            f"Cannot tell whether {some(x.name for x in folders)} in {root.path} are classes or "
            "splits. Name splits train/ and test/, or give --class_folders=top or innermost."
        )
