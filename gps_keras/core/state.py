"""A learner's variables, sorted by what they are for."""

import collections
from collections.abc import Iterable, Mapping

import keras

from gps_keras.utils.tensors import size_in_bytes


def bytes_by_part(
    variables: Iterable[keras.Variable], parts: Mapping[str, Iterable[keras.Variable]], others: str
) -> dict[str, int]:
    """Counts each variable once, under the last of `parts` that has it, or else under `others`."""
    names = {id(variable): name for name, own in parts.items() for variable in own}
    sizes = collections.Counter[str]()
    for variable in variables:
        is_count = variable.dtype == "int64" or len(variable.shape) == 0
        name = "labels" if is_count else names.get(id(variable), others)
        sizes[name] += size_in_bytes([variable])
    return dict(+sizes)
