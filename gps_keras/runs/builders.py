"""The parts that each built-in method is made of."""

from typing import Any

import keras

from gps_keras import baselines
from gps_keras.learners.gps_plus import GPSPlus
from gps_keras.learners.learner import Learner
from gps_keras.learners.scr import SCR
from gps_keras.memory.reservoir import ReservoirBuffer
from gps_keras.networks.muon import ConvMuon
from gps_keras.runs.methods import Recipe


def sgd(learning_rate: float) -> keras.Optimizer:
    return keras.optimizers.SGD(learning_rate)


def muon(learning_rate: float) -> keras.Optimizer:
    return ConvMuon(learning_rate)


def gps_plus(recipe: Recipe) -> Learner:
    return GPSPlus.for_budget(
        recipe.buffer,
        recipe.image_shape,
        recipe.classes,
        recipe.factor,
        replay_batch_size=recipe.replay_batch_size,
        seed=recipe.seed,
    )


def scr(recipe: Recipe) -> Learner:
    return SCR(**_replaying(recipe))


def scr_aser(recipe: Recipe) -> Learner:
    return SCR(**_replaying(recipe, baselines.ASERBuffer, max_classes=recipe.classes))


def ssd(recipe: Recipe) -> Learner:
    return SCR(**_replaying(recipe, baselines.SSDBuffer, max_classes=recipe.classes))


def er(recipe: Recipe) -> Learner:
    return baselines.ER(max_classes=recipe.classes, **_replaying(recipe))


def pcr(recipe: Recipe) -> Learner:
    return baselines.PCR(max_classes=recipe.classes, **_replaying(recipe))


def agem(recipe: Recipe) -> Learner:
    return baselines.AGEM(max_classes=recipe.classes, **_replaying(recipe))


def mir(recipe: Recipe) -> Learner:
    parts = _replaying(recipe)
    return baselines.MIR(max_classes=recipe.classes, candidates=recipe.candidates, **parts)


def dvc(recipe: Recipe) -> Learner:
    parts = _replaying(recipe)
    return baselines.DVC(max_classes=recipe.classes, candidates=recipe.candidates, **parts)


def aser(recipe: Recipe) -> Learner:
    parts = _replaying(recipe, baselines.ASERBuffer, max_classes=recipe.classes)
    return baselines.ASER(max_classes=recipe.classes, **parts)


def finetune(recipe: Recipe) -> Learner:
    return baselines.FineTune(**_without_memory(recipe))


def lwf(recipe: Recipe) -> Learner:
    return baselines.LwF(**_without_memory(recipe))


def ewc(recipe: Recipe) -> Learner:
    return baselines.EWC(**_without_memory(recipe))


def _replaying(
    recipe: Recipe, buffer: type[ReservoirBuffer] = ReservoirBuffer, **settings: Any
) -> dict[str, Any]:
    memory = buffer(recipe.buffer, recipe.image_shape, recipe.factor, **settings)
    return {"memory": memory, "replay_batch_size": recipe.replay_batch_size, "seed": recipe.seed}


def _without_memory(recipe: Recipe) -> dict[str, Any]:
    memory = baselines.NoMemory(recipe.image_shape)
    return {"memory": memory, "max_classes": recipe.classes, "seed": recipe.seed}
