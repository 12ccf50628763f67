"""Averaged Gradient Episodic Memory (Chaudhry et al., 2019)."""

from typing import Any

import keras
import tensorflow as tf

from gps_keras.batch import Batch
from gps_keras.draws import Draws
from gps_keras.learners.er import ER
from gps_keras.learners.gradient import Gradient


@keras.saving.register_keras_serializable("gps_keras")
class AGEM(ER):
    """Follows the stream's gradient, less any part of it that would raise the replay loss.

    As in the reference, that starts with the second task, and the memory is a plain reservoir.
    """

    def __init__(self, *args: Any, **kwargs: Any) -> None:
        super().__init__(*args, **kwargs)
        self.tasks_done = self.add_counter("tasks_done")

    def learn(self, stream: Batch, draws: Draws) -> None:
        gradient = self.differentiate(lambda: self.objective(stream))
        self.descend(
            tf.cond(
                self.tasks_done.value > 0,
                lambda: project(gradient, self.replay_gradient(self.replay(draws))),
                lambda: gradient,
            )
        )

    def end_task(self) -> None:
        super().end_task()
        self.tasks_done.assign_add(1)


def project(gradient: Gradient, constraint: Gradient) -> Gradient:
    """The nearest gradient that does not point against `constraint`."""
    conflict = tf.minimum(gradient.dot(constraint), 0)
    correction = constraint.scaled(-tf.math.divide_no_nan(conflict, constraint.dot(constraint)))
    return gradient.plus(correction)._replace(loss=gradient.loss)
