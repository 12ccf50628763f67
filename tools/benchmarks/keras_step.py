"""Our whole step as a run takes it, with a full buffer. Arguments: side, method and precision."""

import sys
from typing import Any

import keras
import numpy as np

from benchmarks.pacing import CLASSES, STREAM_BATCH, Pacer
from gps_keras.core.recipe import Recipe
from gps_keras.data.stream import batches
from gps_keras.experiments.runs.environment import peak_memory
from gps_keras.methods.table import METHODS
from gps_keras.utils.tensors import has_gpu

# Enough for a full batch of mosaics at every step, whatever the classes leave over.
_BUDGET = 200


class Pacing(keras.callbacks.Callback):
    def on_train_begin(self, logs: Any = None) -> None:
        self._pacer = Pacer(lambda: peak_memory()["gpu_bytes"])

    def on_train_batch_end(self, batch: int, logs: Any = None) -> None:
        float(logs["loss"])  # Waits for a GPU.
        self._pacer.tick()


def main(side: int, name: str, precision: str = "float32") -> None:
    keras.config.set_dtype_policy("mixed_bfloat16" if precision == "bfloat16" else precision)
    method = METHODS[name]
    # Planned for one image a class, the paper's tightest budget, and still in its first task.
    recipe = Recipe((side, side, 3), _BUDGET, _BUDGET, 2, method.replay_batch_size or 0, seed=0)
    learner = method.build(recipe)
    keras.config.set_dtype_policy("float32")
    learner.compile(optimizer=method.optimizer(method.learning_rate), jit_compile=has_gpu())
    images = np.random.default_rng(0).integers(0, 256, (1000, side, side, 3), dtype="uint8")
    rows = np.arange(100_000) % len(images)
    for start in range(0, learner.memory.slots, 100):
        some = rows[start : start + 100]
        learner.memory.add(images[some], some % CLASSES)
    learner.fit(
        batches(images, rows, rows % CLASSES, STREAM_BATCH), verbose=0, callbacks=[Pacing()]
    )


if __name__ == "__main__":
    main(int(sys.argv[1]), *sys.argv[2:])
