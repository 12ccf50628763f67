"""Summaries of an accuracy matrix, whose row i holds each task's accuracy after task i."""

import statistics
from collections.abc import Sequence

import numpy as np

Matrix = Sequence[Sequence[float | None]]
"""Fractions, with None for a task that had not been seen or that has no test image."""

_Z_95 = 1.959963984540054


def average_end_accuracy(matrix: Matrix) -> float | None:
    """The mean of the last row over the tasks tested, if any was."""
    return _mean([value for value in matrix[-1] if value is not None])


def forgetting(matrix: Matrix) -> float | None:
    """How far each task tested is below its best, on average.

    As in SCR's code, the last task and the last row count, so it is never negative.
    """
    return _mean(
        [
            max(value for value in column if value is not None) - column[-1]
            for column in zip(*matrix, strict=True)
            if column[-1] is not None
        ]
    )


def _mean(values: Sequence[float]) -> float | None:
    return statistics.fmean(values) if values else None


def wilson_interval(right: int | float, count: int) -> tuple[float, float]:
    """The 95% score interval (Wilson, 1927) of an accuracy of `right` answers out of `count`."""
    if not count:
        return 0.0, 1.0
    middle, total = right + _Z_95**2 / 2, count + _Z_95**2
    reach = _Z_95 * (right * (count - right) / count + _Z_95**2 / 4) ** 0.5
    return max(0.0, (middle - reach) / total), min(1.0, (middle + reach) / total)


def accuracy_text(accuracy: float, count: int) -> str:
    """An accuracy with the counts behind it, since a percentage of a few images misleads."""
    low, high = wilson_interval(right := round(accuracy * count), count)
    return f"{accuracy:.1%} ({right:,} of {count:,}; 95% interval {low:.1%} to {high:.1%})"


def calibration_error(probability: np.ndarray, right: np.ndarray, bins: int = 15) -> float:
    """The expected calibration error (Guo et al., 2017) of guesses with these probabilities."""
    places = np.minimum(probability * bins, bins - 1).astype(int)
    return float(np.abs(np.bincount(places, probability - right)).sum() / len(right))
