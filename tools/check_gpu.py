"""Checks the compiled step on a GPU against the plain step on the CPU, and prints both timings.

Usage: python tools/check_gpu.py [--methods=gps,gps_plus] [--image_size=32]

Both learn the same batches from the same weights and memory. The exit status is 1 if they differ.
"""

import time
from collections.abc import Sequence

import keras
import numpy as np
import tensorflow as tf
from absl import app, flags

from gps_keras.core.learner import Learner
from gps_keras.core.recipe import Recipe
from gps_keras.methods.table import METHODS

_METHODS = flags.DEFINE_list("methods", ["gps", "gps_plus"], "Any that train a network.")
_SIDE = flags.DEFINE_integer("image_size", 32, "The images' side.", lower_bound=8)
_DEVICE = flags.DEFINE_string("device", "GPU:0", "CPU:0 checks XLA without a GPU.")
_STEPS = flags.DEFINE_integer("timed_steps", 20, "How many to time.", lower_bound=1)

_BUDGET, _CLASSES, _BATCH = 100, 10, 10
# Of the loss, and of the length of the weights' change. A ReLU near 0 may fall on either side.
_LOSS_TOLERANCE, _UPDATE_TOLERANCE = 1e-3, 0.05


def batch(seed: int, count: int = _BATCH) -> tuple[np.ndarray, np.ndarray]:
    shape = (count, _SIDE.value, _SIDE.value, 3)
    return np.random.default_rng(seed).integers(0, 256, shape, "uint8"), np.arange(count) % _CLASSES


def ready_learner(name: str, xla: bool) -> Learner:
    method, shape = METHODS[name], (_SIDE.value, _SIDE.value, 3)
    factor = 2 if method.shrinks else 1
    learner = method.build(
        Recipe(shape, _BUDGET, _BUDGET, factor, method.replay_batch_size or 0, 0)
    )
    learner.compile(optimizer=method.optimizer(method.learning_rate), jit_compile=xla)
    learner.memory.add(*batch(0, 5 * _BUDGET), embed=learner.embed)
    return learner


def first_step(learner: Learner) -> tuple[float, np.ndarray, np.ndarray]:
    """The loss, the change of the weights, and the memory's labels."""
    before = flat(learner.trainable_weights)
    loss = float(learner.train_on_batch(*batch(1)))
    return loss, flat(learner.trainable_weights) - before, learner.memory.labels.numpy()


def flat(weights: Sequence[keras.Variable]) -> np.ndarray:
    return np.concatenate([weight.numpy().ravel() for weight in weights])


def step_seconds(learner: Learner) -> float:
    """The mean step of a whole `fit`, so that a GPU can work ahead as it does in a run."""
    images, labels = batch(2, _STEPS.value * _BATCH)
    times: list[float] = []
    clock = keras.callbacks.LambdaCallback(
        on_epoch_begin=lambda *_: times.append(time.perf_counter()),
        on_epoch_end=lambda *_: times.append(time.perf_counter()),
    )
    learner.train_on_batch(*batch(3))
    learner.fit(images, labels, batch_size=_BATCH, verbose=0, callbacks=[clock])
    return (times[1] - times[0]) / _STEPS.value


def agrees(name: str) -> bool:
    with tf.device("CPU:0"):
        plain = ready_learner(name, xla=False)
        loss, update, labels = first_step(plain)
        plain_seconds = step_seconds(plain)
    with tf.device(_DEVICE.value):
        # Runs let a GPU round products to 10 bits, which would hide a small fault.
        tf.config.experimental.enable_tensor_float_32_execution(False)
        own_loss, own_update, own_labels = first_step(ready_learner(name, xla=True))
        tf.config.experimental.enable_tensor_float_32_execution(True)
        seconds = step_seconds(ready_learner(name, xla=True))
    errors = abs(own_loss / loss - 1), np.linalg.norm(own_update - update) / np.linalg.norm(update)
    same_memory = np.array_equal(labels, own_labels)
    good = bool(errors[0] < _LOSS_TOLERANCE and errors[1] < _UPDATE_TOLERANCE and same_memory)
    print(
        f"{name} {'agrees' if good else 'DIFFERS'}: the loss by {errors[0]:.1e}, the update by "
        f"{errors[1]:.1e}, and the memory is {'the same' if same_memory else 'not the same'}.\n"
        f"  A step takes {1000 * seconds:,.1f} ms on {_DEVICE.value} with XLA, and "
        f"{1000 * plain_seconds:,.1f} ms on the CPU without."
    )
    return good


def main(_: Sequence[str]) -> int:
    if not any(each.name.endswith(_DEVICE.value) for each in tf.config.list_logical_devices()):
        raise app.UsageError(f"TensorFlow sees no {_DEVICE.value}. Install the gpu extra.", 2)
    trained = [name for name, method in METHODS.items() if not method.frozen]
    if unknown := set(_METHODS.value) - set(trained):
        raise app.UsageError(f"--methods has {min(unknown)!r}. Use {', '.join(trained)}.", 2)
    return int(False in [agrees(name) for name in _METHODS.value])


if __name__ == "__main__":
    app.run(main)
