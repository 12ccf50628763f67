"""Small operations on NumPy arrays. Nothing here imports TensorFlow."""

import itertools
from collections.abc import Iterable, Iterator
from typing import TypeVar

import numpy as np

Item = TypeVar("Item")


def batched(items: Iterable[Item], size: int) -> Iterator[list[Item]]:
    """`itertools.batched`, which Python 3.11 lacks."""
    remaining = iter(items)
    return iter(lambda: list(itertools.islice(remaining, size)), [])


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
