"""Measuring what a method keeps."""

import math
from collections.abc import Iterable

import keras


def size_in_bytes(variables: Iterable[keras.Variable]) -> int:
    return sum(math.prod(variable.shape) * variable.value.dtype.size for variable in variables)
