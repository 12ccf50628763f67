"""Which folders are wrappers, which are splits and which are classes, or why that is unclear."""

import dataclasses
import re
from collections.abc import Iterator

from gps_keras.data.io.images import is_image
from gps_keras.data.io.tree import Folder, normalised
from gps_keras.data.readers import class_folders
from gps_keras.data.readers.class_folders import INNERMOST, LAYOUT, TOP, has_images, holds_folders
from gps_keras.data.readers.splits import is_batch, is_container, is_no_label, is_plain, role
from gps_keras.data.source import ClassFilter, Layout, NoClassesError, Sample, Source
from gps_keras.utils.errors import InputError
from gps_keras.utils.messages import message
from gps_keras.utils.text import a_few

_TEACHABLE_MACHINE = "-!-"


class UnusedFolderNote(str):
    """It stops being true if a table labels that folder's images."""


def read(root: Folder, wanted: ClassFilter, layout: Layout) -> Source:
    above = class_folders.unwrap(root, lambda folder: _may_be_class(folder, root, layout))
    inner = above if layout.class_folders == "top" else class_folders.unwrap(above)
    root, notes = _above_the_splits(inner)
    if inner is not above and not layout.class_folders:
        notes.append(_one_class_or_several(above.folders[0], inner))
    named = [(x, *normalised(x.name).rpartition(_TEACHABLE_MACHINE)[:2]) for x in root.files]
    if taught := [Sample(x, label) for x, label, mark in named if mark and is_image(x)]:
        return Source.of_files(taught, splits="labels from Teachable Machine's file names")
    if not (train := _training_split(root, layout)):
        _refuse_unnamed_splits(root, layout)
        if flat := [x.name for x in root.folders if is_plain(x.name) and not is_no_label(x.name)]:
            notes.append(f"{a_few(flat)} is read as a class. If it is a split, move it elsewhere.")
        return class_folders.from_splits([root], [], wanted, notes, layout)
    test = _named(root, "test") or _named(root, "validation")
    notes += map(UnusedFolderNote, _unused([x for x in root.folders if x not in train + test]))
    source = class_folders.from_splits(train, test, wanted, notes, layout)
    tested = f", testing on {a_few(x.name for x in test)}" if test else ""
    return dataclasses.replace(source, splits=f"training on {a_few(x.name for x in train)}{tested}")


def _may_be_class(folder: Folder, root: Folder, layout: Layout) -> bool:
    """Whether a lone folder could be the one class, and not a wrapper."""
    wraps = is_container(folder.name) or folder.name == root.name.partition(".")[0]
    holds_splits = any(role(x.name) and is_plain(x.name) for x in folder.folders)
    holds_one = len(folder.folders) == 1 and not is_batch(folder.folders[0].name)
    return not (layout.several_classes or wraps or holds_splits or holds_one)


def _one_class_or_several(lone: Folder, inner: Folder) -> str:
    """A note that the folders in a lone one are read as classes. Refuses if they are batches."""
    doubt = message("If {name!r} is the one class, give {top}", name=lone.name, top=TOP)
    if all(is_batch(each.name) for each in inner.folders):
        template = (
            "Cannot tell whether the folders in {path} are classes. {doubt}; if they are, give {x}."
        )
        raise InputError.of(template, path=inner.path, doubt=doubt, x=INNERMOST)
    template = "The folders in {path} are read as the classes. {doubt}."
    return message(template, path=inner.path, doubt=doubt)


def _training_split(root: Folder, layout: Layout) -> list[Folder]:
    """Beside folders of images and no test split, a folder called train may be a class."""
    train = _named(root, "train")
    others = [folder for folder in root.folders if folder not in train]
    is_tested = any(role(x.name) in ("test", "validation") for x in others)
    if not train or is_tested or not any(has_images(x) and not role(x.name) for x in others):
        return train
    if layout.class_folders:
        return []
    template = (
        "Cannot tell whether {path} is a class or the training split. If it is the split, give "
        "its own path; if it is a class, add {top}."
    )
    raise InputError.of(template, path=train[0].path, top=TOP)


def _unused(folders: list[Folder]) -> Iterator[str]:
    for folder in folders:
        if role(folder.name) == "test" and not _has_classes(folder):
            yield f"{folder.name}/ has no class folders, so no labels."
    if folders:
        yield f"Folders not used: {a_few(folder.name for folder in folders)}."


def _above_the_splits(root: Folder) -> tuple[Folder, list[str]]:
    """The highest folder that has a training split, or else `root`."""
    level = [root]
    while level and not (found := [folder for folder in level if _named(folder, "train")]):
        level = [inner for folder in level for inner in folder.folders if inner.folders]
    if not level or found == [root]:
        return root, []
    if len(found) > 1:
        raise InputError(
            f"{root.path} holds several data sets: {a_few(x.path for x in found)}. "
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
            f"{root.path} has several {split} splits: {a_few(x.name for x in found)}. Keep one."
        )
    return found


def _refuse_unnamed_splits(root: Folder, layout: Layout) -> None:
    folders = [each for each in root.folders if has_images(each)]
    splits = [x for x in folders if role(x.name) and not class_folders.own_splits(x)]
    if len(folders) > 1 and splits == folders and len({role(x.name) for x in splits}) > 1:
        raise NoClassesError(f"{root.path} has no train/ with class folders in it. {LAYOUT}")
    if layout.class_folders or layout.group_folders or len(folders) < 2:
        return
    inner = {frozenset(x.name for x in class_folders.inside(each).folders) for each in folders}
    repeated = len(inner) == 1 and sum(not is_plain(name) for name in min(inner)) > 1
    lots = folders if all(is_batch(each.name) for each in folders) else splits
    if any(map(_has_classes, lots)) or (repeated and len(folders) <= 3):
        template = (
            "Cannot tell whether {names} in {path} are classes or hold them. Name splits train/ "
            "and test/, or give {top} or innermost."
        )
        names = a_few(each.name for each in folders)
        raise InputError.of(template, names=names, path=root.path, top=TOP)
