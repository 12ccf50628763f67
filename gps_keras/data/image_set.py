"""A decoded data set."""

import dataclasses

import numpy as np


@dataclasses.dataclass(frozen=True, eq=False)
class Split:
    """Images with their labels, grouped by class.

    Attributes:
        images: Read-only, memory-mapped uint8 of shape (N, S, S, 3).
        labels: int64 of shape (N,), indices into the set's class names.
    """

    images: np.ndarray
    labels: np.ndarray


@dataclasses.dataclass(frozen=True, eq=False)
class ImageSet:
    """A data set in which every class has training and test images.

    Attributes:
        name: Short, and safe in a folder name.
        class_names: Sorted and NFC-normalised.
        fingerprint: A hash of pixels, labels and class names, however they were stored.
        paper_tasks: The paper's number of tasks if this is one of its sets, complete.
        notes: What the user should know about how the set was read, a line each.
    """

    name: str
    class_names: tuple[str, ...]
    train: Split
    test: Split
    fingerprint: str
    paper_tasks: int | None
    notes: tuple[str, ...]
