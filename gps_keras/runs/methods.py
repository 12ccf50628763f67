"""The table of methods. It imports TensorFlow only when a learner is built."""

from __future__ import annotations

import dataclasses
from collections.abc import Callable
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    import keras

    from gps_keras.learners.learner import Learner


@dataclasses.dataclass(frozen=True)
class Recipe:
    """What a learner is built from."""

    image_shape: tuple[int, int, int]
    classes: int
    buffer: int
    factor: int
    replay_batch_size: int
    seed: int


def _sgd(learning_rate: float) -> keras.Optimizer:
    import keras

    return keras.optimizers.SGD(learning_rate)


@dataclasses.dataclass(frozen=True)
class Method:
    """How to build a method's learner and optimiser, and its own defaults.

    Attributes:
        shrinks: Whether --factor applies. Otherwise images are stored whole.
    """

    build: Callable[[Recipe], Learner]
    replay_batch_size: int
    shrinks: bool = True
    learning_rate: float = 0.1
    optimizer: Callable[[float], keras.Optimizer] = _sgd


def _scr(recipe: Recipe) -> Learner:
    from gps_keras.learners.scr import SCR
    from gps_keras.memory.reservoir import ReservoirBuffer

    memory = ReservoirBuffer(recipe.buffer, recipe.image_shape, recipe.factor)
    return SCR(memory=memory, replay_batch_size=recipe.replay_batch_size, seed=recipe.seed)


def _gps_plus(recipe: Recipe) -> Learner:
    from gps_keras.learners.gps_plus import GPSPlus
    from gps_keras.memory.balanced import DEFAULT_MAX_CLASSES, BalancedBuffer
    from gps_keras.memory.dct_codec import DCTCodec

    memory = BalancedBuffer(
        recipe.buffer,
        codec=DCTCodec(recipe.image_shape, recipe.factor),
        max_classes=max(recipe.classes, DEFAULT_MAX_CLASSES),
    )
    return GPSPlus(memory=memory, replay_batch_size=recipe.replay_batch_size, seed=recipe.seed)


def _muon(learning_rate: float) -> keras.Optimizer:
    from gps_keras.networks.muon import ConvMuon

    return ConvMuon(learning_rate)


METHODS = {
    "gps": Method(_scr, replay_batch_size=100),
    "gps_plus": Method(_gps_plus, replay_batch_size=30, learning_rate=0.002, optimizer=_muon),
    "scr": Method(_scr, replay_batch_size=100, shrinks=False),
}
