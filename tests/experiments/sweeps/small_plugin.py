"""GPS with a small encoder. On a node with HALT_FILE set, a run halts in its second task."""

import os
import time
from pathlib import Path

import gps_keras
from gps_keras.experiments.runs.supervisor import Supervisor
from tests.helpers import small_gps


def build(recipe):
    return small_gps(
        recipe.image_shape, recipe.buffer, recipe.factor, replay_batch_size=4, seed=recipe.seed
    )


gps_keras.register_method("small", gps_keras.Method(build, 4, learning_rate=0.05))

if halt_file := os.environ.get("HALT_FILE"):
    begin_step = Supervisor.on_train_batch_begin

    def halt_midway(self, batch, logs=None):
        if (self._task, batch) == (1, 2):
            Path(halt_file).touch()
            time.sleep(600)
        begin_step(self, batch, logs)

    Supervisor.on_train_batch_begin = halt_midway
