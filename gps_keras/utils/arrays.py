"""Small operations on NumPy arrays. Nothing here imports TensorFlow."""

import itertools
from collections.abc import Iterable, Iterator
from typing import TypeVar

import numpy as np

from gps_keras.utils.errors import InputError

Item = TypeVar("Item")

# Bicubic and Lanczos resizing overshoot an edge by up to this share of its height.
_OVERSHOOT = 0.4
# Standardised by ImageNet's mean and deviation, white is 2.64.
_BRIGHTEST_WHEN_SCALED = 3


def batched(items: Iterable[Item], size: int) -> Iterator[list[Item]]:
    """`itertools.batched`, which Python 3.11 lacks."""
    remaining = iter(items)
    return iter(lambda: list(itertools.islice(remaining, size)), [])


def pixel_values(images: np.ndarray, name: str) -> np.ndarray:
    """From 0 to 255: uint8 as it is, anything else as float32. Scaled values are refused."""
    if images.dtype == np.uint8:
        return images
    if images.dtype.kind in "bOSUcMm":
        raise InputError(f"{name} must be numbers from 0 to 255, but are {images.dtype}.")
    margin = 0 if images.dtype.kind in "iu" else _OVERSHOOT
    images = images.astype(np.float32, copy=False)
    low, high = images.min(), images.max()
    scaled = 0 < high <= _BRIGHTEST_WHEN_SCALED and (high <= 1 or np.any(images % 1))
    if scaled or not (-margin * high <= low and high <= 255 * (1 + margin)):
        raise InputError(
            f"{name} must have values from 0 to 255, not scaled ones, but run from {low:.3g} to "
            f"{high:.3g}. Pass them as uint8."
        )
    return images.clip(0, 255)


def unit_rows(rows: np.ndarray) -> np.ndarray:
    return rows / np.maximum(np.linalg.norm(rows, axis=1, keepdims=True), 1e-12)


def softmax(scores: np.ndarray) -> np.ndarray:
    powers = np.exp(scores - scores.max(1, keepdims=True))
    return powers / powers.sum(1, keepdims=True)


def class_means(
    features: np.ndarray, labels: np.ndarray, weights: np.ndarray | None = None
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The labels that are present, each row's place among them, and their means in float64."""
    import scipy.sparse

    present, index = np.unique(labels, return_inverse=True)
    weights = np.ones(len(index)) if weights is None else weights
    shares = weights / np.bincount(index, weights)[index]
    averaging = scipy.sparse.csr_array(
        (shares, (index, np.arange(len(index)))), (len(present), len(index))
    )
    return present, index, averaging @ features.astype(float, copy=False)


def ranks_within(labels: np.ndarray, order: np.ndarray) -> np.ndarray:
    """Each row's place from 0 among the rows of its label, going through the rows in `order`."""
    by_label = order[np.argsort(labels[order], kind="stable")]
    ranks = np.empty(len(labels), np.int64)
    ranks[by_label] = np.arange(len(labels)) - np.searchsorted(labels[by_label], labels[by_label])
    return ranks


NEVER = -1e9
"""The score of a class that cannot be predicted. It is finite so that JSON can carry it."""


def with_all_classes(
    kernel: np.ndarray, bias: np.ndarray, labels: np.ndarray, classes: int
) -> tuple[np.ndarray, np.ndarray]:
    """Spreads the columns of `labels` over `classes` columns. The other labels can never win."""
    all_kernel = np.zeros((len(kernel), classes), np.float32)
    all_bias = np.full(classes, NEVER, np.float32)
    all_kernel[:, labels], all_bias[labels] = kernel, bias
    return all_kernel, all_bias
