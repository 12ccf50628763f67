"""Averaged Gradient Episodic Memory (Chaudhry et al., 2019)."""

import keras
import tensorflow as tf

from gps_keras.baselines.common import HeadLearner
from gps_keras.core.batch import Batch, Gradient
from gps_keras.core.draws import Draws


@keras.saving.register_keras_serializable("gps_keras")
class AGEM(HeadLearner):
    """Follows the stream's gradient, minus any part of it that would raise the replay loss.

    As in the authors' code, the correction starts with the second task, and the replay buffer is a
    plain reservoir.

    Args:
        encoder, memory, max_classes, replay_batch_size, readout, class_names, seed: These have the
            meanings that they have in `ER`.

    Example:
        >>> learner = AGEM(memory=ReservoirBuffer(100, (32, 32, 3), factor=1), max_classes=10)
    """

    _counts_tasks = True

    def end_task(self) -> None:
        super().end_task()
        self.tasks_done.assign_add(1)

    def learn(self, stream: Batch, draws: Draws) -> None:
        gradient = self.differentiate(lambda: self.objective(stream))

        def projected() -> Gradient:
            return project(gradient, self.replay_gradient(self.replay(draws)))

        self.descend(tf.cond(self.tasks_done.value > 0, projected, lambda: gradient))


def project(gradient: Gradient, constraint: Gradient) -> Gradient:
    """The nearest gradient that does not point against `constraint`."""
    conflict = tf.minimum(gradient.dot(constraint), 0)
    correction = constraint.scaled(-tf.math.divide_no_nan(conflict, constraint.dot(constraint)))
    return gradient.plus(correction)._replace(loss=gradient.loss)
