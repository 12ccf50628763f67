"""The table of methods, in which built-in ones and users' own register alike."""

from __future__ import annotations

import dataclasses
import re
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

from gps_keras.utils.errors import InputError

if TYPE_CHECKING:
    import keras

    from gps_keras.learners.stream_model import StreamModel


@dataclasses.dataclass(frozen=True)
class Recipe:
    """What a learner is built from. A setting that the method does not have is 0.

    Only a frozen method gets an `encoder`. Any other has --encoder put into what it has built.
    """

    image_shape: tuple[int, int, int]
    classes: int
    buffer: int
    factor: int
    replay_batch_size: int
    seed: int
    candidates: int = 0
    encoder: Any = None


def sgd(learning_rate: float) -> keras.Optimizer:
    import keras

    return keras.optimizers.SGD(learning_rate)


@dataclasses.dataclass(frozen=True)
class Method:
    """How to build a method's learner and optimiser, and its defaults for the flags.

    Args:
        build: Makes the learner from a `Recipe`.
        replay_batch_size: None for a method that has no replay buffer.
        shrinks: Whether --factor applies. Otherwise images are stored whole.
        learning_rate: The default of --learning_rate.
        optimizer: Makes the optimiser from the learning rate. The default is plain SGD.
        batch_size: The default of --batch_size.
        epochs: For an offline method, how often it sees all tasks pooled. Otherwise None.
        selects: Whether --candidates applies: replay is chosen from a larger random draw.
        frozen: Whether it trains no weight, and so needs an --encoder that is of use as it is.

    Example:
        >>> def build(recipe):
        ...     memory = BalancedBuffer(recipe.buffer, recipe.image_shape, recipe.factor)
        ...     return SCR(memory=memory, seed=recipe.seed)
        >>> balanced_gps = Method(build, replay_batch_size=100)
    """

    build: Callable[[Recipe], StreamModel]
    replay_batch_size: int | None
    shrinks: bool = True
    learning_rate: float = 0.1
    optimizer: Callable[[float], keras.Optimizer] = sgd
    batch_size: int = 10
    epochs: int | None = None
    selects: bool = False
    frozen: bool = False

    @property
    def has_memory(self) -> bool:
        return self.replay_batch_size is not None


METHODS: dict[str, Method] = {}


def register_method(name: str, method: Method) -> None:
    """Makes `--method=name` available. Call it in a file that `--plugin` names.

    Args:
        name: Of letters, digits and _ + . - only, since it goes into folder names and flags.
        method: What the name stands for.
    """
    if not re.fullmatch(r"[A-Za-z0-9][A-Za-z0-9_+.-]*", name):
        raise InputError(f"{name!r} cannot name a method. Use letters, digits and _ + . - only.")
    if name in METHODS and getattr(METHODS[name].build, "__module__", "").startswith("gps_keras."):
        raise InputError(f"{name} is a built-in method. Register yours under another name.")
    METHODS[name] = method
