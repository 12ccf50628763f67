"""A folder for each class, inside the splits that `split_folders` has found."""

import re
from collections.abc import Callable, Iterable, Iterator, Sequence

from gps_keras.data.cache.splitting import refuse_test_only
from gps_keras.data.io.images import is_image
from gps_keras.data.io.tree import File, Folder
from gps_keras.data.readers.splits import is_container, is_no_label, is_plain, role
from gps_keras.data.source import ClassFilter, Layout, NoClassesError, Sample, Source
from gps_keras.utils.errors import InputError
from gps_keras.utils.messages import argument, message
from gps_keras.utils.text import a_few, counted

# A large split is sometimes cut into parts: train.X1, train.X2 and so on.
TRAIN = r"train(ing)?(\.x\d*)?"
TEST = r"test(ing)?"
VALIDATION = r"val(id|idation)?(\.x\d*)?"
ANY_SPLIT = f"{TRAIN}|{TEST}|{VALIDATION}"
_TOOLS_FOLDERS = (
    r"[^.]|\.(git|dvc|gps_keras|ipynb|venv|idea|vscode|cache|thumb|Trash|.*checkpoints)"
)
LAYOUT = "Put each class's images in a folder of its own, as in photos/cat/1.jpg."
TOP, INNERMOST = argument("class_folders", "top"), argument("class_folders", "innermost")


def unwrap(root: Folder, is_class: Callable[[Folder], bool] = lambda folder: False) -> Folder:
    """Goes down through wrapper folders, and stops above a lone class."""
    while len(x := root.folders) == 1 and holds_folders(x[0]) and not is_class(x[0]):
        root = root.folders[0]
    return root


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
        raise NoClassesError(f"{train[0].path} has no class folders. {LAYOUT}")
    samples: list[Sample] = []
    passed_over: list[File] = []
    empty, nested, notes = [], set(), list(notes)
    for split in (*train, *test):
        classes, loose = _classes_and_loose_images(split, layout)
        passed_over += loose
        for folder in (x for x in classes if wanted is None or x.name in wanted):
            # A person may be called Nan, and only tables write that for a gap.
            if "label" in folder.name.lower() and is_no_label(folder.name, wanted):
                template = "{path} is not read as a class, unless {--class_list} names it."
                notes.append(message(template, path=folder.path))
                continue
            own = {} if test else own_splits(folder)
            found, others = _read_class(folder, own, split in test, layout)
            samples += found
            passed_over += others
            if not found and split in train:
                empty.append(folder.path)
            if not own and not layout.group_folders and any(map(has_images, folder.folders)):
                nested.add(folder.name)
    if empty and (layout.several_classes or not samples):
        raise InputError(
            f"The class folder {a_few(empty)} is empty: it holds no images. "
            "Add some, or remove the folder."
        )
    trained = {x.class_name for x in samples if layout.test_only or not x.is_test}
    refuse_test_only({sample.class_name for sample in samples} - trained)
    notes += _cautions([*train, *test], empty, nested, passed_over)
    return Source.of_files(samples, notes=notes)


def _classes_and_loose_images(split: Folder, layout: Layout) -> tuple[list[Folder], list[File]]:
    classes, loose = classes_in([split]), split.files
    if layout.class_folders == "innermost":
        files = {file for folder in classes for file in folder.walk()}
        classes = [leaf for folder in classes for leaf in _leaves(folder)]
        loose += files.difference(*(leaf.walk() for leaf in classes))
    return classes, list(filter(is_image, loose))


def _read_class(
    folder: Folder, own: dict[str | None, Folder], is_test: bool, layout: Layout
) -> tuple[list[Sample], list[File]]:
    """The images of a class, which may have its `own` splits, and its other files."""
    if re.search("[\ud800-\udfff]", folder.name):
        raise InputError(f"The name of the class folder {folder.path!a} is not UTF-8. Rename it.")
    test = own.get("test") or own.get("validation")
    tests = set(test.walk() if test else ())
    images = set(filter(is_image, (*own.get("train", folder).walk(), *tests)))
    parents = map(inside, own.values() or [folder]) if layout.group_folders else ()
    groups = {file: x.name for each in parents for x in each.folders for file in x.walk()}
    files = list(folder.walk())
    samples = [
        Sample(file, folder.name, is_test or file in tests, group=groups.get(file, ""))
        for file in files
        if file in images
    ]
    return samples, [file for file in files if file not in images]


def _cautions(
    splits: list[Folder], empty: list[str], nested: set[str], passed_over: list[File]
) -> Iterator[str]:
    if empty:
        yield f"Passed over class folders that hold no images: {a_few(empty)}."
    if nested:
        template = (
            "Images in sub-folders count for the class above them: {names}. {innermost} makes the "
            "sub-folders the classes, and {--group_folders} keeps each on one side of the split."
        )
        yield message(template, names=a_few(nested), innermost=INNERMOST)
    hidden = {name for split in splits for name in _above_classes(split).hidden_folders}
    if hidden := {name for name in hidden if not re.match(_TOOLS_FOLDERS, name)}:
        yield f"Passed over hidden folders: {a_few(hidden)}. Rename any that is a class."
    if passed_over:
        yield (
            f"Passed over {counted(len(passed_over), 'file')} (not images, or in no class "
            f"folder that is used): {a_few((file.name for file in passed_over), most=2)}."
        )


def _leaves(folder: Folder) -> list[Folder]:
    return [leaf for x in folder.folders if has_images(x) for leaf in _leaves(x)] or [folder]


def has_images(folder: Folder) -> bool:
    return any(map(is_image, folder.walk()))


def holds_folders(folder: Folder) -> bool:
    """Whether this is a level above the classes: most of its images are in sub-folders."""
    own = sum(map(is_image, folder.files)) if folder.folders else 0
    nested = (file for inner in folder.folders for file in inner.walk() if is_image(file))
    return bool(folder.folders) and (not own or any(n > own for n, _ in enumerate(nested, 1)))
