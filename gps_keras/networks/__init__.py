"""Backbones, losses, augmentation and classifiers."""

import numpy as np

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
