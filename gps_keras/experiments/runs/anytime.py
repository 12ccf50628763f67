"""Tests within a task, for the anytime accuracy."""

from typing import Any

import keras
import numpy as np
import tensorflow as tf

from gps_keras.experiments.runs.checkpoint import Progress
from gps_keras.experiments.runs.plan import Plan
from gps_keras.gps.ncm import NCMCallback
from gps_keras.storage.run_folder import TENSORBOARD
from gps_keras.utils.log import doing


class AnytimeTests(keras.callbacks.Callback):
    """Every --test_every steps, scores the test images of the classes that have come so far.

    A test comes after its step's checkpoint, so that a signal may end it. The resumed run then
    finds it missing from the curve.
    """

    def __init__(self, plan: Plan, progress: Progress, evaluation: NCMCallback) -> None:
        super().__init__()
        self._plan, self._progress, self._evaluation = plan, progress, evaluation
        self._first_steps = np.full(len(plan.classes), np.inf)
        self._first_steps[: len(plan.earlier.classes) if plan.earlier else 0] = 0
        for index, task in enumerate(plan.tasks):
            labels, first = np.unique(task.train.labels, return_index=True)
            steps = np.minimum(first // plan.batch_size + 1, plan.steps(task))
            np.minimum.at(self._first_steps, labels, plan.steps_before(index) + steps)

    def on_epoch_begin(self, epoch: int, logs: Any = None) -> None:
        self._task = epoch

    def on_train_batch_begin(self, batch: int, logs: Any = None) -> None:
        if self._progress.batches:
            self._test_if_due(self._task)

    def on_epoch_end(self, epoch: int, logs: Any = None) -> None:
        self._test_if_due(epoch)

    def _test_if_due(self, task: int) -> None:
        plan, curve = self._plan, self._progress.anytime_curve
        step = plan.steps_before(task) + self._progress.batches
        if not plan.tests_after(step) or (curve and curve[-1][0] == step):
            return
        doing(f"Testing after step {step:,}")
        self.model.update_readout()
        seen = self._first_steps <= step
        right = [
            (np.argmax(self.model.readout(features), 1) == labels)[seen[labels]]
            for index, each in enumerate(plan.tasks)
            if seen[each.test.labels].any()
            for features, labels in self._evaluation.test_features(index)
        ]
        if right:
            curve.append([step, float(np.mean(np.concatenate(right)))])
            writer = tf.summary.create_file_writer(str(plan.folder / TENSORBOARD / "anytime"))
            with writer.as_default():
                tf.summary.scalar("anytime_accuracy", curve[-1][1], step)
            writer.close()
