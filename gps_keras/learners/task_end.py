"""Telling a learner that a task is over."""

from typing import Any

import keras


class TaskEnd(keras.callbacks.Callback):
    """Calls `end_task` once a `fit`, before the last epoch's tests and checkpoints.

    A `fit` that ends on an exception leaves the task open, so that it can be resumed.
    """

    def on_train_begin(self, logs: Any = None) -> None:
        self._open = False

    def on_epoch_end(self, epoch: int, logs: Any = None) -> None:
        self._open = True
        if epoch + 1 == self.params["epochs"]:
            self.on_train_end()

    def on_train_end(self, logs: Any = None) -> None:
        if self._open:
            self._open = False
            self.model.end_task()
