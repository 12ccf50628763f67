"""A hundred classes out of ImageNet's folders."""

from collections.abc import Iterable

from gps_keras.data.io.tree import Folder
from gps_keras.data.readers import class_folders
from gps_keras.data.source import Benchmark, ClassFilter, Source
from gps_keras.utils.messages import joined, message

# The number of training images depends on the class list.
BENCHMARK = Benchmark(
    "imagenet100", 224, tasks=10, classes=100, min_train_images=100_000, test_images=5_000
)


def choose_classes(available: Iterable[str], wanted: ClassFilter) -> tuple[ClassFilter, list[str]]:
    """The user's list, or else the first hundred WordNet ids in sorted order, with a note."""
    names = sorted(set(available))
    if wanted is not None or len(names) <= BENCHMARK.classes:
        return wanted, []
    first = names[: BENCHMARK.classes]
    taken = f"Took the first {len(first)} of {len(names):,} classes, {first[0]} to {first[-1]};"
    return frozenset(first), [joined([taken, message("{--class_list} chooses others.")])]


def top_folder(root: Folder) -> Folder:
    """Goes down to the splits, which ILSVRC's own layout keeps in ILSVRC/Data/CLS-LOC."""
    for name in ("ILSVRC", "Data", "CLS-LOC"):
        root = class_folders.unwrap(root)
        root = next(iter(root.folders_named(name)), root)
    return class_folders.unwrap(root)


def read_folders(root: Folder, wanted: ClassFilter) -> Source:
    root = top_folder(root)
    train = root.folders_named(class_folders.TRAIN) or [root]
    wanted, notes = choose_classes((x.name for x in class_folders.classes_in(train)), wanted)
    for pattern in (class_folders.VALIDATION, class_folders.TEST):
        splits = root.folders_named(pattern)
        if test := list(filter(class_folders.holds_folders, splits)):
            break
        notes += [f"{split.name}/ has no class folders, so no labels." for split in splits]
    return class_folders.from_splits(train, test, wanted, notes)
