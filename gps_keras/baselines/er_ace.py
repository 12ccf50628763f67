"""Experience Replay with an asymmetric cross-entropy (Caccia et al., 2022)."""

from typing import Any

import keras
import tensorflow as tf

from gps_keras.baselines.common import HeadLearner
from gps_keras.core.batch import Batch
from gps_keras.core.draws import Draws
from gps_keras.core.losses import EXCLUDED, cross_entropy
from gps_keras.encoders.heads import unit_length
from gps_keras.utils.errors import require_number


@keras.saving.register_keras_serializable("gps_keras")
class ERACE(HeadLearner):
    """ER on cosines, whose loss on the stream leaves out the earlier classes that its batch lacks.

    As in the authors' code, classes still to come stay in that loss. The code finds them as the
    labels from the highest so far, which holds only in disjoint tasks, and keeps that one too.

    Args:
        temperature: The loss divides cosines by this.
        *args, **kwargs: As for `ER`.

    Example:
        >>> learner = ERACE(memory=ReservoirBuffer(100, (32, 32, 3), factor=1), max_classes=10)
    """

    hyperparameters = ("temperature",)
    cosine = True

    def __init__(self, *args: Any, temperature: float = 0.1, **kwargs: Any) -> None:
        super().__init__(*args, **kwargs)
        self.temperature = require_number("temperature", temperature, 1e-6)

    def logits(self, batch: Batch) -> tf.Tensor:
        proxies = unit_length(tf.transpose(self.head.kernel))
        vectors = unit_length(self.features(batch))
        return tf.matmul(vectors, proxies, transpose_b=True) / self.temperature

    def learn(self, stream: Batch, draws: Draws) -> None:
        present = tf.reduce_max(tf.one_hot(stream.labels, self.max_classes), 0) > 0
        counts = present | (self.seen_classes.marks.value == 0)

        def stream_loss() -> tf.Tensor:
            logits = tf.where(counts, self.logits(stream), EXCLUDED)
            return cross_entropy(logits, stream.labels, stream.real_rows())

        new = self.differentiate(stream_loss)
        self.descend(new.plus(self.replay_gradient(self.replay(draws))))
