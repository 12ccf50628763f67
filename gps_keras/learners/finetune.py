"""Learning with no defence against forgetting."""

import keras

from gps_keras.batch import Batch
from gps_keras.draws import Draws
from gps_keras.learners.head_learner import HeadLearner


@keras.saving.register_keras_serializable("gps_keras")
class FineTune(HeadLearner):
    """Descends the cross-entropy of the stream batch alone.

    Task by task it is the lower bound, `finetune`. On all tasks pooled, for many epochs, it is the
    upper bound, `iid`, where a batch may span two epochs, so only the run's last short batch is
    dropped, not each epoch's.
    """

    def learn(self, stream: Batch, draws: Draws) -> None:
        self.descend(self.differentiate(lambda: self.objective(stream)))
