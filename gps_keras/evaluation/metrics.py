"""Summaries of an accuracy matrix, whose row i holds each task's accuracy after task i."""

import statistics
from collections.abc import Sequence

import numpy as np

Matrix = Sequence[Sequence[float | None]]
"""Fractions, with None for a task that had not been seen."""


def average_end_accuracy(matrix: Matrix) -> float:
    """The mean of the last row over the tasks seen."""
    return statistics.fmean(value for value in matrix[-1] if value is not None)


def forgetting(matrix: Matrix) -> float:
    """How far each task seen is below its best, on average.

    As in the reference code, the last task and the last row count, so it is never negative.
    """
    return statistics.fmean(
        max(value for value in column if value is not None) - column[-1]
        for column in zip(*matrix, strict=True)
        if column[-1] is not None
    )


def calibration_error(probability: np.ndarray, right: np.ndarray, bins: int = 15) -> float:
    """The expected calibration error (Guo et al., 2017) of guesses with these probabilities."""
    places = np.minimum(probability * bins, bins - 1).astype(int)
    return float(np.abs(np.bincount(places, probability - right)).sum() / len(right))
