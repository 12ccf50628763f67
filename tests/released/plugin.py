"""A plug-in as docs/methods.md has one. It writes its recipe to $RECIPE_FILE."""

import json
import os
from pathlib import Path

import keras

import gps_keras
from tests.helpers import small_encoder
from tests.released.pins import listed


@keras.saving.register_keras_serializable("released")
class Mine(gps_keras.baselines.ER):
    hyperparameters = ("margin",)

    def __init__(self, *args, margin=0.5, **kwargs):
        super().__init__(*args, **kwargs)
        self.margin = margin

    def learn(self, stream, draws):
        self.descend(self.replay_gradient(self.replay(draws)).scaled(self.margin))


def build(recipe):
    fields = {name: getattr(recipe, name) for name in listed("recipe")}
    Path(os.environ["RECIPE_FILE"]).write_text(json.dumps(fields))
    return Mine(
        small_encoder(recipe.image_shape),
        memory=gps_keras.ReservoirBuffer(recipe.buffer, recipe.image_shape, recipe.factor),
        max_classes=recipe.classes,
        replay_batch_size=recipe.replay_batch_size,
        seed=recipe.seed,
    )


gps_keras.register_method("mine", gps_keras.Method(build, replay_batch_size=10, selects=True))
