"""Reads pickles of numeric arrays and plain containers, and nothing else.

A pickle never gets hold of NumPy itself, whose constructors can be made to treat bytes as object
pointers. It gets the stand-ins below, which build only arrays of numbers.
"""

import pickle
import re
from typing import Any

import numpy as np

from gps_keras.data.io.tree import File
from gps_keras.utils.errors import InputError
from gps_keras.utils.text import reason


class _Dtype:
    def __init__(self, code: str | bytes, *_flags: object) -> None:
        if not re.fullmatch(r"[biuf]\d", _text(code)):
            raise pickle.UnpicklingError(f"it holds an array of type {code!r}, not of numbers")
        self.value = np.dtype(_text(code))

    def __setstate__(self, state: tuple[Any, ...]) -> None:
        self.value = self.value.newbyteorder(">" if _text(state[1]) == ">" else "<")


class _Array:
    value: np.ndarray

    def __init__(self, *_placeholders: object) -> None:
        pass

    def __setstate__(self, state: tuple[Any, ...]) -> None:
        shape, dtype, fortran, data = state[-4:]
        self.value = _from_buffer(data, dtype, shape, "F" if fortran else "C")


def _from_buffer(data: bytes, dtype: _Dtype, shape: tuple[int, ...], order: Any) -> np.ndarray:
    return np.frombuffer(data, dtype.value).reshape(shape, order=order)


def _text(value: Any) -> Any:
    return value.decode("utf-8") if isinstance(value, bytes) else value


def _buffered_array(
    data: bytes, dtype: _Dtype, shape: tuple[int, ...], order: str, axes: Any = None
) -> _Array:
    array = _Array()
    array.value = _from_buffer(data, dtype, shape, "C" if axes else order)
    if axes:
        array.value = array.value.transpose(axes)
    return array


_STAND_INS = {
    "numpy.dtype": _Dtype,
    "numpy.ndarray": _Array,
    "numpy.core.multiarray._reconstruct": _Array,
    "numpy.core.multiarray.scalar": lambda dtype, data: _from_buffer(data, dtype, (), "C").item(),
    "numpy.core.numeric._frombuffer": _buffered_array,
    # How Python 3 writes bytes in the protocols that Python 2 reads.
    "_codecs.encode": lambda text, _encoding: text.encode("latin-1"),
    "collections.OrderedDict": dict,
    "collections.defaultdict": lambda _factory: {},
    "builtins.list": list,
    "__builtin__.list": list,
}


class _Unpickler(pickle.Unpickler):
    def find_class(self, module: str, name: str) -> Any:
        stand_in = _STAND_INS.get(f"{module.replace('numpy._core', 'numpy.core')}.{name}")
        if stand_in is None:
            raise pickle.UnpicklingError(
                f"it asks for {module}.{name}, and only arrays and plain containers are allowed"
            )
        return stand_in


def read_pickle(file: File, *keys: str) -> list[Any]:
    """The values of `keys` in a pickled dict. Python 2's strings come back as text."""
    try:
        with file.open() as stream:
            content = _Unpickler(stream, encoding="bytes").load()
        entries = {_text(key): value for key, value in content.items()}
        if absent := [key for key in keys if key not in entries]:
            raise pickle.UnpicklingError(f"it has no entry '{absent[0]}'")
        return [_plain(entries[key]) for key in keys]
    except Exception as error:
        # A damaged pickle can raise nearly anything.
        raise InputError(
            f"Cannot read {file.path}: {reason(error)}. Fetch it again from a source you trust."
        ) from error


def _plain(value: Any) -> Any:
    if isinstance(value, _Array):
        return value.value
    if isinstance(value, dict):
        return {_text(key): _plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    return _text(value)
