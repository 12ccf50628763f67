"""A folder for each class, inside the splits that `layouts` has found."""

import re
from collections.abc import Callable, Iterable, Sequence

from gps_keras.data.cache.splitting import refuse_test_only
from gps_keras.data.io.images import is_image
from gps_keras.data.io.tree import File, Folder
from gps_keras.data.readers.splits import is_container, is_no_label, is_plain, role
from gps_keras.data.source import ClassFilter, Layout, Sample, Source
from gps_keras.utils.errors import InputError
from gps_keras.utils.text import counted, some

# A large split is sometimes cut into parts: train.X1, train.X2 and so on.
TRAIN = r"train(ing)?(\.x\d*)?"
TEST = r"test(ing)?"
VALIDATION = r"val(id|idation)?(\.x\d*)?"
ANY_SPLIT = f"{TRAIN}|{TEST}|{VALIDATION}"
_TOOLS_FOLDERS = (
    r"[^.]|\.(git|dvc|gps_keras|ipynb|venv|idea|vscode|cache|thumb|Trash|.*checkpoints)"
)
LAYOUT = "Put each class's images in a folder of its own, as in photos/cat/1.jpg."


def unwrap(root: Folder, is_class: Callable[[Folder], bool] = lambda folder: False) -> Folder:
    """Goes down through wrapper folders, and stops above a lone class."""
    while len(x := root.folders) == 1 and holds_folders(x[0]) and not is_class(x[0]):
        root = root.folders[0]
    return root


def test_split(root: Folder, patterns: Sequence[str]) -> tuple[list[Folder], list[str]]:
    """The first of the named splits that has class folders, and a note if some have none."""
    notes: list[str] = []
    for pattern in patterns:
        splits = root.folders_named(pattern)
        if labelled := [split for split in splits if holds_folders(split)]:
            return labelled, notes
        notes += [f"{split.name}/ has no class folders, so no labels." for split in splits]
    return [], notes


def inside(split: Folder) -> Folder:
    """The folder above a split's classes, also under `train/train/` or `train/images/`."""
    while len(x := split.folders) == 1 and (is_container(x[0].name) or x[0].name == split.name):
        split = x[0]
    return split


def own_splits(folder: Folder) -> dict[str | None, Folder]:
    """The splits inside one class, as in cat/train/ and cat/test/, by their role."""
    own = {role(each.name): each for each in folder.folders if is_plain(each.name)}
    return own if "train" in own and 1 < len(own) == len(folder.folders) else {}


def classes_in(splits: Iterable[Folder]) -> list[Folder]:
    return [folder for split in splits for folder in _above_classes(split).folders]


def _above_classes(split: Folder) -> Folder:
    return inner if holds_folders(inner := inside(split)) else split


def from_splits(
    train: Sequence[Folder],
    test: Sequence[Folder],
    wanted: ClassFilter,
    notes: Sequence[str] = (),
    layout: Layout = Layout(),
) -> Source:
    """Reads the class folders inside the given splits."""
    if not classes_in(train):
        raise InputError(f"{train[0].path} has no class folders. {LAYOUT}")
    samples: list[Sample] = []
    passed_over: list[File] = []
    hidden: set[str] = set()
    empty, nested, notes = [], set(), list(notes)
    for is_test, splits in ((False, train), (True, test)):
        passed_over += [file for split in splits for file in split.files if is_image(file)]
        classes = classes_in(splits)
        hidden.update(*(_above_classes(split).hidden_folders for split in splits))
        if layout.class_folders == "innermost":
            passed_over += [file for x in classes for file in _above_leaves(x) if is_image(file)]
            classes = [leaf for folder in classes for leaf in _leaves(folder)]
        for folder in classes:
            if wanted is not None and folder.name not in wanted:
                continue
            # A person may be called Nan, and only tables write that for a gap.
            if "label" in folder.name.lower() and is_no_label(folder.name, wanted):
                notes.append(f"{folder.path} is not read as a class, unless --class_list names it.")
                continue
            _check_name(folder)
            before = len(samples)
            own = {} if test else own_splits(folder)
            tests = set(x.walk()) if (x := own.get("test") or own.get("validation")) else set()
            used = {*own["train"].walk(), *tests} if own else None
            parents = map(inside, own.values() or [folder]) if layout.group_folders else ()
            groups = {file: x.name for each in parents for x in each.folders for file in x.walk()}
            for file in folder.walk():
                if is_image(file) and (used is None or file in used):
                    group = groups.get(file, "")
                    samples.append(Sample(file, folder.name, is_test or file in tests, group=group))
                else:
                    passed_over.append(file)
            if len(samples) == before and not is_test:
                empty.append(folder.path)
            if not own and any(map(has_images, folder.folders)):
                nested.add(folder.name)
    if empty and samples and not layout.several_classes:
        notes.append(f"Passed over class folders that hold no images: {some(empty)}.")
    elif empty:
        raise InputError(
            f"The class folder {some(empty)} is empty: it holds no images. "
            "Add some, or remove the folder."
        )
    trained = {sample.class_name for sample in samples if not sample.is_test}
    refuse_test_only({sample.class_name for sample in samples} - trained)
    if nested and not layout.group_folders:
        notes.append(
            f"Images in sub-folders count for the class above them: {some(nested)}. "
            "--class_folders=innermost makes the sub-folders the classes, and --group_folders "
            "keeps each on one side of the split."
        )
    if hidden := {name for name in hidden if not re.match(_TOOLS_FOLDERS, name)}:
        notes.append(f"Passed over hidden folders: {some(hidden)}. Rename any that is a class.")
    if passed_over:
        notes.append(
            f"Passed over {counted(len(passed_over), 'file')} (not images, or in no class "
            f"folder that is used): {some((file.name for file in passed_over), most=2)}."
        )
    return Source.of_files(samples, notes=notes)


def _leaves(folder: Folder) -> list[Folder]:
    return [leaf for x in folder.folders if has_images(x) for leaf in _leaves(x)] or [folder]


def _above_leaves(folder: Folder) -> set[File]:
    return set(folder.walk()).difference(*(leaf.walk() for leaf in _leaves(folder)))


def _check_name(folder: Folder) -> None:
    try:
        folder.name.encode("utf-8")
    except UnicodeEncodeError as error:
        raise InputError(
            f"The name of the class folder {folder.path!a} is not UTF-8. Rename it."
        ) from error


def has_images(folder: Folder) -> bool:
    return any(map(is_image, folder.walk()))


def holds_folders(folder: Folder) -> bool:
    """Whether this is a level above the classes: most of its images are in sub-folders."""
    own = sum(map(is_image, folder.files)) if folder.folders else 0
    nested = (file for inner in folder.folders for file in inner.walk() if is_image(file))
    return bool(folder.folders) and (not own or any(n > own for n, _ in enumerate(nested, 1)))
