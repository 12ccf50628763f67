"""Lets a command put off TensorFlow's start until something needs TensorFlow."""

from collections.abc import Callable

_starters: list[Callable[[bool], None]] = []


def start_tensorflow_by(starter: Callable[[bool], None]) -> None:
    """Only a command calls this. A program's TensorFlow is the program's own to set up."""
    _starters[:] = [starter]


def need_tensorflow(to_train: bool = False) -> None:
    """Call it before importing anything that imports TensorFlow."""
    for starter in _starters:
        starter(to_train)
