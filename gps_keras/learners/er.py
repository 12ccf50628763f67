"""Experience Replay (Chaudhry et al., 2019)."""

from collections.abc import Callable

import keras
import tensorflow as tf

from gps_keras.batch import Batch
from gps_keras.draws import Draws
from gps_keras.learners.gradient import Gradient
from gps_keras.learners.head_learner import HeadLearner


@keras.saving.register_keras_serializable("gps_keras")
class ER(HeadLearner):
    """Descends the stream batch's cross-entropy plus a replay batch's, each from its own pass.

    The default replay batch is the reference's 10. The GPS paper gives 100 for every method.
    """

    def learn(self, stream: Batch, draws: Draws) -> None:
        gradient = self.differentiate(lambda: self.objective(stream))
        self.descend(gradient.plus(self.replay_gradient(self.replay(draws))))

    def replay_gradient(self, replay: Batch) -> Gradient:
        """The gradient of `objective`, or zeros if there is nothing to replay."""
        return self.if_any(replay, lambda: self.differentiate(lambda: self.objective(replay)))

    def if_any(self, replay: Batch, gradient: Callable[[], Gradient]) -> Gradient:
        """`gradient()` if `replay` has a real row, and otherwise zeros."""
        weights = self.trainable_variables
        return tf.cond(
            replay.has_rows(),
            gradient,
            lambda: Gradient(tf.zeros([]), [tf.zeros(weight.shape) for weight in weights]),
        )
