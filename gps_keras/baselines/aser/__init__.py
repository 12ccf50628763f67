"""Adversarial Shapley value Experience Replay, and its buffer under SCR."""

from gps_keras.baselines.aser.buffer import ASERBuffer
from gps_keras.baselines.aser.learner import ASER
from gps_keras.core.recipe import Recipe
from gps_keras.gps.scr import SCR


def build(recipe: Recipe) -> ASER:
    return ASER.from_recipe(recipe, _memory(recipe))


def build_scr(recipe: Recipe) -> SCR:
    return SCR(memory=_memory(recipe), replay_batch_size=recipe.replay_batch_size, seed=recipe.seed)


def _memory(recipe: Recipe) -> ASERBuffer:
    return ASERBuffer(recipe.buffer, recipe.image_shape, recipe.factor, max_classes=recipe.classes)
