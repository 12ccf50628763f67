"""Learning with no defence against forgetting."""

import keras

from gps_keras.baselines.common import HeadLearner
from gps_keras.core.batch import Batch
from gps_keras.core.draws import Draws


@keras.saving.register_keras_serializable("gps_keras")
class FineTune(HeadLearner):
    """Minimises the cross-entropy of the stream batch alone.

    Trained task by task, it is the lower bound `finetune`. Trained on all tasks at once for many
    epochs, it is the upper bound `iid`. There a batch may span two epochs, so only the run's last
    short batch is dropped.

    Args:
        encoder, memory, max_classes, readout, class_names, seed: These have the meanings that they
            have in `ER`.

    Example:
        >>> learner = FineTune(memory=NoMemory((32, 32, 3)), max_classes=10)
    """

    def learn(self, stream: Batch, draws: Draws) -> None:
        self.descend(self.differentiate(lambda: self.objective(stream)))
