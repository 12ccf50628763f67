"""Watching over `fit`: progress, checkpoints, signals and divergence."""

import contextlib
import math
import signal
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
from gps_keras.utils.messages import as_flags
from gps_keras.utils.notes import notes_to
from gps_keras.utils.signals import deferring
from gps_keras.utils.tensors import steps_between_reads
from gps_keras.utils.text import printable


class Supervisor(keras.callbacks.Callback):
    """Keeps `progress` and the checkpoint current. It must run after the evaluation."""

    def __init__(self, plan: Plan, progress: Progress) -> None:
        super().__init__()
        self._plan = plan
        self._progress = progress
        self._signals: list[int] = []
        self._interval, self._full = steps_between_reads(), False
        self._saved_at = time.monotonic()
        self._steps = [plan.steps(task) for task in plan.tasks]
        done = sum(self._steps[: len(progress.accuracy_matrix)]) + progress.batches
        self._display = console.StepProgress(done, sum(self._steps))

    @contextlib.contextmanager
    def watching(self) -> Iterator[None]:
        """Defers Ctrl-C and SIGTERM to the end of a step. A second one acts at once."""
        with (
            contextlib.closing(self._display),
            deferring(self._signals, only_the_first=True),
            notes_to(lambda text: console.say(printable(f"  {as_flags(text)}"))),
        ):
            yield

    def on_epoch_begin(self, epoch: int, logs: Any = None) -> None:
        self._task = epoch

    def on_train_batch_begin(self, batch: int, logs: Any = None) -> None:
        self._step_started = time.monotonic()

    def on_train_batch_end(self, batch: int, logs: Any = None) -> None:
        is_last = self._progress.batches + 1 >= self._steps[self._task]
        if batch % self._interval == 0:
            buffer = self.model.replay_buffer()
            self._full = self._full or not buffer or buffer.exemplars == buffer.slots
        self._progress.train_seconds += time.monotonic() - self._step_started
        self._progress.batches += 1
        if not math.isfinite(logs["loss"]):
            raise self._diverged()
        self._display.advance(self._task + 1, logs["loss"], self._full)
        due = time.monotonic() - self._saved_at >= self._plan.config.checkpoint_seconds
        if is_last:
            # The checkpoint waits for the evaluation, so that a resumed task is never empty. Some
            # releases saved just before the images left over, which then take one step more.
            self._require_finite_weights()
        elif due or self._signals:
            self._checkpoint()

    def on_epoch_end(self, epoch: int, logs: Any = None) -> None:
        self._progress.batches = 0
        console.show_task(
            self._progress.accuracy_matrix, len(self._steps), self._progress.train_seconds
        )
        self._checkpoint()

    def _checkpoint(self) -> None:
        self._require_finite_weights()
        self._progress.peak_memory = peak_memory(self._progress.peak_memory)
        save_checkpoint(self._plan.folder / CHECKPOINT, self.model, self._progress)
        self._saved_at = time.monotonic()
        if self._signals:
            raise RunError(
                f"Stopped by {signal.Signals(self._signals[0]).name}. The run is saved in "
                f"{self._plan.folder}; the same command resumes it.",
                128 + self._signals[0],
            )

    def _require_finite_weights(self) -> None:
        # The loss is taken before the update, so it lags one step behind the weights.
        if not all(np.isfinite(weight.numpy()).all() for weight in self.model.weights):
            raise self._diverged()

    def _diverged(self) -> RunError:
        kept = (self._plan.folder / CHECKPOINT).exists()
        return RunError(
            f"Error: the loss or the weights became NaN or infinite at step "
            f"{self._progress.batches} of task {self._task + 1}. "
            f"{'The last good checkpoint is kept. ' if kept else ''}"
            "Try a lower --learning_rate in a new folder."
        )
