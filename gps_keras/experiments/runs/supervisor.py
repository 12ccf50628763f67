"""Watching over `fit`: progress, checkpoints, signals and divergence."""

import contextlib
import math
import time
from collections.abc import Iterator
from typing import Any

import keras
import numpy as np

from gps_keras.experiments.runs import console
from gps_keras.experiments.runs.checkpoint import Progress, save_checkpoint
from gps_keras.experiments.runs.environment import peak_memory
from gps_keras.experiments.runs.plan import Plan
from gps_keras.storage.run_folder import CHECKPOINT
from gps_keras.utils.errors import RunError
from gps_keras.utils.log import doing
from gps_keras.utils.messages import as_flags
from gps_keras.utils.notes import notes_to
from gps_keras.utils.signals import stopping
from gps_keras.utils.text import printable


class Supervisor(keras.callbacks.Callback):
    """Keeps `progress` and the checkpoint current. It must run after the evaluation.

    A signal waits while there is work to save. The run is saved before each test, which a signal
    therefore ends at once.
    """

    def __init__(self, plan: Plan, progress: Progress) -> None:
        super().__init__()
        self._plan = plan
        self._progress = progress
        self._saved_at = time.monotonic()
        self._done = plan.steps_before(len(progress.accuracy_matrix)) + progress.batches
        total = plan.steps_before(len(plan.tasks))
        self._display = console.StepProgress(self._done, total, plan.batch_size)

    @contextlib.contextmanager
    def watching(self) -> Iterator[None]:
        with (
            contextlib.closing(self._display),
            stopping() as self._signals,
            notes_to(lambda text: console.say(printable(f"  {as_flags(text)}"))),
        ):
            yield

    def begin_task(self, task: int, steps: int) -> None:
        """`steps` are those that it has left."""
        self._task, self._last = task, self._progress.batches + steps
        doing(f"Preparing the step of task {task + 1}")

    def on_train_begin(self, logs: Any = None) -> None:
        # Counted down on the host, since a look at the buffer would wait for a GPU.
        buffer = self.model.replay_buffer()
        self._free_slots = buffer.slots - buffer.exemplars if buffer else 0

    def on_train_batch_begin(self, batch: int, logs: Any = None) -> None:
        self._signals.deferred = True
        self._first, self._started = batch, time.monotonic()

    def on_train_batch_end(self, batch: int, logs: Any = None) -> None:
        progress = self._progress
        # Keras counts a task's last call as a full one.
        steps = min(batch + 1 - self._first, self._last - progress.batches)
        progress.train_seconds += time.monotonic() - self._started
        progress.batches += steps
        self._done += steps
        self._free_slots -= steps * self._plan.batch_size
        if not math.isfinite(logs["loss"]):
            raise self._diverged()
        if is_last := progress.batches == self._last:
            progress.last_logs = {name: float(np.mean(value)) for name, value in logs.items()}
        due = time.monotonic() - self._saved_at >= self._plan.config.checkpoint_seconds
        if is_last or due or self._signals.heard or self._plan.tests_after(self._done):
            self._checkpoint()
        self._display.advance(self._task + 1, steps, logs["loss"], self._free_slots <= 0)
        if is_last:
            doing(f"Testing after task {self._task + 1}")

    def on_epoch_end(self, epoch: int, logs: Any = None) -> None:
        self._signals.deferred = True

    def end_task(self) -> None:
        """Comes after `fit`, which may change the weights after its last callback."""
        progress = self._progress
        images = sum(len(task.train.rows) for task in self._plan.tasks[: self._task + 1])
        console.show_task(
            progress.accuracy_matrix, len(self._plan.tasks), progress.train_seconds, images
        )
        progress.batches, progress.last_logs = 0, None
        self._checkpoint()

    def _checkpoint(self) -> None:
        # The loss is taken before the update, so it lags behind the weights.
        if not all(np.isfinite(weight.numpy()).all() for weight in self.model.weights):
            raise self._diverged()
        self._progress.peak_memory = peak_memory(self._progress.peak_memory)
        save_checkpoint(self._plan, self.model, self._progress)
        self._saved_at = time.monotonic()
        self._signals.stop_deferring()

    def _diverged(self) -> RunError:
        kept = (self._plan.folder / CHECKPOINT).exists()
        return RunError(
            f"Error: the loss or the weights became NaN or infinite by step "
            f"{self._progress.batches} of task {self._task + 1}. "
            f"{'The last good checkpoint is kept. ' if kept else ''}"
            "Try a lower --learning_rate in a new folder."
        )
