"""A folder for each class, with or without `train/` and `test/` above them."""

from collections.abc import Iterable, Sequence

from gps_keras.data.cache.splitting import refuse_test_only
from gps_keras.data.io.images import is_image
from gps_keras.data.io.messages import some
from gps_keras.data.io.tree import File, Folder
from gps_keras.data.source import ClassFilter, Sample, Source
from gps_keras.utils.errors import InputError
from gps_keras.utils.text import counted

# A large split is sometimes cut into parts: train.X1, train.X2 and so on.
TRAIN = r"train(ing)?(\.x\d*)?"
TEST = r"test(ing)?"
VALIDATION = r"val(id|idation)?(\.x\d*)?"
ANY_SPLIT = f"{TRAIN}|{TEST}|{VALIDATION}"
_LAYOUT = "Put each class's images in a folder of its own, as in photos/cat/1.jpg."


def read(root: Folder, wanted: ClassFilter) -> Source:
    root = unwrap(root)
    train = [split for split in root.folders_named(TRAIN) if _holds_folders(split)]
    if not train:
        if len(root.folders) > 1 and root.folders == root.folders_named(ANY_SPLIT):
            raise InputError(f"{root.path} has no train/ with class folders in it. {_LAYOUT}")
        return from_splits([root], [], wanted)

    others = [folder for folder in root.folders if folder not in train]
    if not root.folders_named(f"{TEST}|{VALIDATION}") and any(map(_has_images, others)):
        raise InputError(
            f"Cannot tell whether {train[0].path} is a class or the training split. If it is the "
            "split, give it as --dataset; if it is a class, move its images out of sub-folders."
        )
    test, notes = test_split(root, (TEST, VALIDATION))
    if unused := [folder.name for folder in others if folder not in test]:
        notes.append(f"Folders not used: {some(unused)}.")
    return from_splits(train, test, wanted, notes)


def unwrap(root: Folder) -> Folder:
    """Goes down through wrapper folders, and stops above a lone class."""
    while len(root.folders) == 1 and _holds_folders(root.folders[0]):
        root = root.folders[0]
    return root


def test_split(root: Folder, patterns: Sequence[str]) -> tuple[list[Folder], list[str]]:
    """The first of the named splits that has class folders, and a note if some have none."""
    notes: list[str] = []
    for pattern in patterns:
        splits = root.folders_named(pattern)
        if labelled := [split for split in splits if _holds_folders(split)]:
            return labelled, notes
        notes += [f"{split.name}/ has no class folders, so no labels." for split in splits]
    return [], notes


def classes_in(splits: Iterable[Folder]) -> list[Folder]:
    """The class folders of the splits, also where unpacking has made `train/train/`."""
    classes = []
    for split in splits:
        inner = split.folders
        doubled = len(inner) == 1 and inner[0].name == split.name and _holds_folders(inner[0])
        classes += inner[0].folders if doubled else inner
    return classes


def from_splits(
    train: Sequence[Folder], test: Sequence[Folder], wanted: ClassFilter, notes: Sequence[str] = ()
) -> Source:
    """Reads the class folders inside the given splits."""
    if not classes_in(train):
        raise InputError(f"{train[0].path} has no class folders. {_LAYOUT}")
    samples: list[Sample] = []
    passed_over: list[File] = []
    empty, nested = [], set()
    for is_test, splits in ((False, train), (True, test)):
        passed_over += [file for split in splits for file in split.files if is_image(file)]
        for folder in classes_in(splits):
            if wanted is not None and folder.name not in wanted:
                continue
            _check_name(folder)
            before = len(samples)
            for file in folder.walk():
                if is_image(file):
                    samples.append(Sample(file, folder.name, is_test))
                else:
                    passed_over.append(file)
            if len(samples) == before and not is_test:
                empty.append(folder.path)
            if any(map(_has_images, folder.folders)):
                nested.add(folder.name)
    if empty:
        raise InputError(
            f"The class folder {some(empty)} is empty: it holds no images. "
            "Add some, or remove the folder."
        )
    trained = {sample.class_name for sample in samples if not sample.is_test}
    refuse_test_only({sample.class_name for sample in samples} - trained)
    notes = list(notes)
    if nested:
        notes.append(f"Images in sub-folders count for the class above them: {some(nested)}.")
    if passed_over:
        notes.append(
            f"Passed over {counted(len(passed_over), 'file')} (not images, or in no class "
            f"folder): {some((file.name for file in passed_over), most=2)}."
        )
    return Source.of_files(samples, notes=notes)


def _check_name(folder: Folder) -> None:
    try:
        folder.name.encode("utf-8")
    except UnicodeEncodeError as error:
        raise InputError(
            f"The name of the class folder {folder.path!a} is not UTF-8. Rename it."
        ) from error


def _has_images(folder: Folder) -> bool:
    return any(map(is_image, folder.walk()))


def _holds_folders(folder: Folder) -> bool:
    """Whether this is a level above the classes: most of its images are in sub-folders."""
    own = sum(map(is_image, folder.files)) if folder.folders else 0
    nested = (file for inner in folder.folders for file in inner.walk() if is_image(file))
    return bool(folder.folders) and (not own or any(n > own for n, _ in enumerate(nested, 1)))
