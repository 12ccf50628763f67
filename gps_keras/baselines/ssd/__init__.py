"""Summarizing Stream Data: SCR on a buffer whose images are optimised."""

from gps_keras.baselines.ssd.buffer import SSDBuffer
from gps_keras.core.recipe import Recipe
from gps_keras.gps.scr import SCR


def build(recipe: Recipe) -> SCR:
    memory = SSDBuffer(recipe.buffer, recipe.image_shape, recipe.factor, max_classes=recipe.classes)
    return SCR(memory=memory, replay_batch_size=recipe.replay_batch_size, seed=recipe.seed)
