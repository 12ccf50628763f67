"""Tiny-ImageNet in its official layout. The test set is `val`, since `test` has no labels."""

from gps_keras.data.io.download import Download
from gps_keras.data.io.images import is_image
from gps_keras.data.io.text import read_labels, read_names
from gps_keras.data.io.tree import File, Folder, MissingFile
from gps_keras.data.readers import class_folders
from gps_keras.data.source import Benchmark, ClassFilter, Sample, Source
from gps_keras.utils.errors import InputError
from gps_keras.utils.text import a_few, counted

BENCHMARK = Benchmark(
    "tiny_imagenet", 64, tasks=20, classes=200, min_train_images=100_000, test_images=10_000
)
DOWNLOADS = (
    Download(
        "http://cs231n.stanford.edu/tiny-imagenet-200.zip",
        "md5",
        "90528d7ca1a48142e341f4ef8d21d0de",
    ),
)
_WNIDS = r"wnids\.txt"
_ANNOTATIONS = r"val_annotations\.txt"


def recognises(folder: Folder) -> bool:
    return any(
        val.files_named(_ANNOTATIONS) or (folder.files_named(_WNIDS) and val.folders)
        for val in folder.folders_named("val")
    )


def read(root: Folder, wanted: ClassFilter) -> Source:
    wnids = _required(root, _WNIDS)
    listed = read_names(wnids)
    splits = root.folders_named("train")
    in_train = {folder.name for folder in class_folders.classes_in(splits)}
    if absent := listed - in_train:
        raise InputError(
            f"{wnids.path} names {a_few(absent)}, but train/ has no such folder. "
            "Fetch the data set again, or correct the list."
        )
    classes = listed if wanted is None else listed & wanted
    val = root.folders_named("val")[0]
    if not val.files_named(_ANNOTATIONS) and not val.folders_named("images"):
        # A common preparation step sorts `val` into class folders.
        sorted_val = class_folders.from_splits(splits, [val], classes)
        return Source.of_files(sorted_val.samples(), [wnids])

    train = class_folders.from_splits(splits, [], classes)
    annotations = _required(val, _ANNOTATIONS)
    labels = read_labels(annotations, "\t")
    images = {file.name: file for file in val.walk() if is_image(file)}
    test = [
        Sample(images.get(name) or MissingFile(f"{val.path}/images/{name}"), wnid, is_test=True)
        for name, wnid in labels.items()
        if wnid in classes
    ]
    notes = []
    if unlisted := (in_train | set(labels.values())) - listed:
        notes.append(f"Not in wnids.txt, so left out: {a_few(unlisted)}.")
    if unlabelled := images.keys() - labels.keys():
        notes.append(f"Left out {counted(len(unlabelled), 'image')} of val/ with no annotation.")
    return Source.of_files([*train.samples(), *test], [wnids, annotations], notes)


def _required(folder: Folder, pattern: str) -> File:
    if files := folder.files_named(pattern):
        return files[0]
    name = pattern.replace("\\", "")
    raise InputError(f"{folder.path} has no {name}. Copy it from tiny-imagenet-200.zip.")
