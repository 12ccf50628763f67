"""A data set as a reader finds it, and as it is handed over once decoded."""

import dataclasses
import hashlib
from collections.abc import Callable, Collection, Iterable, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from gps_keras.data.io.tree import File
from gps_keras.utils.errors import InputError

ClassFilter = frozenset[str] | None
MAX_CLASSES = 50_000


class NoClassesError(InputError):
    """There may be images, but neither folders nor a table give their classes."""


class Layout(NamedTuple):
    """What the user said of a layout that could be read in two ways. See `load_dataset`.

    `several_classes` says that one class would be refused, so that a lone folder is a wrapper.
    A table's cell that is one of the `learnt` classes is that class, whatever else it could mean.
    """

    class_folders: str | None = None
    label_column: str | None = None
    test_only: bool = False
    group_folders: bool = False
    growing: bool = False
    image_column: str | None = None
    several_classes: bool = False
    learnt: tuple[str, ...] = ()


class Sample(NamedTuple):
    """One image: a file, encoded bytes, or uint8 pixels. `origin` names those that are no file.

    `picture` may also be what decoding gave: a `Picture`, or the reason why there is none.
    Images of one class with the same `group`, such as a video, stay on one side of a split.
    """

    picture: Any
    class_name: str
    is_test: bool = False
    origin: str = ""
    group: str = ""

    @property
    def place(self) -> str:
        """What a message calls the image."""
        return self.picture.path if isinstance(self.picture, File) else self.origin


@dataclasses.dataclass(frozen=True)
class Benchmark:
    """One of the paper's data sets, and how to tell that all of it is there."""

    name: str
    image_size: int
    tasks: int
    classes: int
    min_train_images: int
    test_images: int

    def is_complete(self, classes: int, train_images: int, test_images: int) -> bool:
        return (
            classes == self.classes
            and train_images >= self.min_train_images
            and test_images == self.test_images
        )


@dataclasses.dataclass(frozen=True)
class Source:
    """A data set as stored.

    Attributes:
        samples: Starts a pass over the images, in the order that is quickest to read.
        files: Every file that the samples depend on. A change in one renews the cache.
        count: The number of samples, if known before reading them.
        class_names: The classes, if known before reading.
        test_share: The share to hold out of a class that has no test images.
        splits: Where the splits and labels were found, in words.
    """

    samples: Callable[[], Iterable[Sample]]
    files: Sequence[File] = ()
    count: int | None = None
    class_names: Collection[str] | None = None
    test_share: float = 0.2
    benchmark: Benchmark | None = None
    notes: tuple[str, ...] = ()
    splits: str = ""

    @classmethod
    def of_files(
        cls,
        samples: Iterable[Sample],
        indexes: Iterable[File] = (),
        notes: Iterable[str] = (),
        splits: str = "",
    ) -> "Source":
        """A source of image files, with the `indexes` from which their labels came."""
        ordered = sorted(samples, key=lambda sample: sample.picture.position)
        if len(names := {sample.class_name for sample in ordered}) > MAX_CLASSES:
            template = (
                "There are {count:,} classes, and the limit is {most:,}. Check that they are "
                "classes and not, say, captions, or keep fewer with {--class_list}."
            )
            raise InputError.of(template, count=len(names), most=MAX_CLASSES)
        return cls(
            samples=lambda: ordered,
            files=[*indexes, *(sample.picture for sample in ordered)],
            count=len(ordered),
            class_names=names,
            splits=splits,
            notes=tuple(notes),
        )

    def narrowed(self, classes: ClassFilter, test_only: bool) -> "Source":
        """The wanted classes alone, and with `test_only` the test split alone if there is one."""
        tests = test_only and any(sample.is_test for sample in self.samples())
        if not tests and (classes is None or classes == set(self.class_names or ())):
            return self

        def samples() -> Iterable[Sample]:
            wanted = (x for x in self.samples() if classes is None or x.class_name in classes)
            return (x for x in wanted if x.is_test or not tests)

        names = (
            None if tests or self.class_names is None else {*self.class_names} & {*(classes or ())}
        )
        return dataclasses.replace(self, samples=samples, count=None, class_names=names)


def stamp_of(paths: Iterable[str], *extra: object) -> str:
    """A hash that changes when one of the files is added, removed, renamed or written to."""
    digest = hashlib.sha256(ascii(extra).encode())
    for path in paths:
        try:
            status = Path(path).stat()
            # ctime catches a copy that kept the size and the modification time.
            state = (status.st_size, status.st_mtime_ns, status.st_ctime_ns)
        except OSError:
            state = None
        digest.update(ascii((path, state)).encode())
    return digest.hexdigest()


@dataclasses.dataclass(frozen=True, eq=False)
class Split:
    """Images with their labels, grouped by class.

    Attributes:
        images: Read-only, memory-mapped uint8 of shape (N, S, S, 3).
        labels: int64 of shape (N,), indices into the set's class names.
        origins: For a test split, the file that each image came from, where there is one.
        groups: For a training split that has near-copies, a number per image, which they share.
    """

    images: np.ndarray
    labels: np.ndarray
    origins: tuple[str, ...] = ()
    groups: np.ndarray | None = None


@dataclasses.dataclass(frozen=True, eq=False)
class ImageSet:
    """A data set in which every class has training images and, unless it is `growing`, test ones.

    Attributes:
        name: Short, and safe in a folder name.
        class_names: Sorted and NFC-normalised.
        fingerprint: A hash of pixels, labels and class names, however they were stored.
        paper_tasks: The paper's number of tasks if this is one of its sets, complete.
        notes: What the user should know about how the set was read, a line each.
        splits: Where its splits and labels were found, in words.
        regrouped: Whether `released_split` would change the test split or a --holdout. If it
            would change only a --holdout, the fingerprint is the same.
    """

    name: str
    class_names: tuple[str, ...]
    train: Split
    test: Split
    fingerprint: str
    paper_tasks: int | None
    notes: tuple[str, ...]
    splits: str = ""
    regrouped: bool = False
