"""The table of methods. It imports TensorFlow only when a learner is built."""

from __future__ import annotations

import dataclasses
import importlib
import re
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

from gps_keras.errors import InputError
from gps_keras.runs.plugins import load_plugin

if TYPE_CHECKING:
    import keras

    from gps_keras.learners.learner import Learner

DEFAULT_METHOD = "gps"
DEFAULT_FACTOR = 2


@dataclasses.dataclass(frozen=True)
class Recipe:
    """What a learner is built from. A setting that the method does not have is 0."""

    image_shape: tuple[int, int, int]
    classes: int
    buffer: int
    factor: int
    replay_batch_size: int
    seed: int
    candidates: int = 0


def _builder(name: str) -> Callable[[Any], Any]:
    """A function of `runs.builders`, which is imported at the first call."""
    return lambda value: getattr(importlib.import_module("gps_keras.runs.builders"), name)(value)


_sgd = _builder("sgd")


@dataclasses.dataclass(frozen=True)
class Method:
    """How to build a method's learner and optimiser, and its own defaults.

    Attributes:
        build: Makes the learner from a `Recipe`.
        replay_batch_size: None for a method that has no memory.
        shrinks: Whether --factor applies. Otherwise images are stored whole.
        optimizer: Makes the optimiser from the learning rate. The default is plain SGD.
        epochs: For an offline method, how often it sees all tasks pooled. Otherwise None.
        selects: Whether --candidates applies: replay is chosen from a larger random draw.
    """

    build: Callable[[Recipe], Learner]
    replay_batch_size: int | None
    shrinks: bool = True
    learning_rate: float = 0.1
    optimizer: Callable[[float], keras.Optimizer] = _sgd
    batch_size: int = 10
    epochs: int | None = None
    selects: bool = False

    @property
    def has_memory(self) -> bool:
        return self.replay_batch_size is not None


METHODS = {
    "gps": Method(_builder("scr"), 100),
    "gps_plus": Method(_builder("gps_plus"), 30, learning_rate=0.002, optimizer=_builder("muon")),
    "scr": Method(_builder("scr"), 100, shrinks=False),
    "er": Method(_builder("er"), 10, shrinks=False),
    "pcr": Method(_builder("pcr"), 10, shrinks=False),
    "er+gps": Method(_builder("er"), 10),
    "pcr+gps": Method(_builder("pcr"), 10),
    "scr+aser": Method(_builder("scr_aser"), 100, shrinks=False),
    "ssd": Method(_builder("ssd"), 100, shrinks=False),
    "mir": Method(_builder("mir"), 10, shrinks=False, selects=True),
    "aser": Method(_builder("aser"), 10, shrinks=False),
    "dvc": Method(_builder("dvc"), 10, shrinks=False, selects=True),
    "agem": Method(_builder("agem"), 10, shrinks=False),
    "lwf": Method(_builder("lwf"), None, shrinks=False),
    "ewc": Method(_builder("ewc"), None, shrinks=False),
    "finetune": Method(_builder("finetune"), None, shrinks=False),
    "iid": Method(_builder("finetune"), None, shrinks=False, batch_size=128, epochs=50),
}
_BUILT_IN = frozenset(METHODS)


def fixed_settings(method: Method) -> dict[str, Any]:
    """The settings that do not apply to `method`, each with the value that a run records."""
    fixed = {
        "buffer": (not method.has_memory, None),
        "factor": (not (method.has_memory and method.shrinks), 1),
        "tasks": (method.epochs, 1),
        "replay_batch_size": (not method.has_memory, None),
        "candidates": (not (method.has_memory and method.selects), None),
        "epochs": (not method.epochs, None),
    }
    return {name: value for name, (is_fixed, value) in fixed.items() if is_fixed}


def register_method(name: str, method: Method) -> None:
    """Makes `--method=name` available. Call it in a file that `--plugin` names."""
    # The name becomes part of folder names and of comma-separated flags.
    if not re.fullmatch(r"[A-Za-z0-9][A-Za-z0-9_+.-]*", name):
        raise InputError(f"{name!r} cannot name a method. Use letters, digits and _ + . - only.")
    if name in _BUILT_IN:
        raise InputError(f"{name} is a built-in method. Register yours under another name.")
    METHODS[name] = method


def find_method(name: str, plugin: str | None = None) -> Method:
    """The method of that name, which `plugin` may be the one to register."""
    if plugin:
        load_plugin(plugin)
    if name not in METHODS:
        raise InputError(
            f"There is no --method={name}. Use one of {', '.join(METHODS)}, "
            "or give the --plugin that registers it."
        )
    return METHODS[name]
