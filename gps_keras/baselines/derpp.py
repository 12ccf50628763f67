"""Dark Experience Replay ++ (Buzzega et al., 2020)."""

from typing import Any

import keras
import tensorflow as tf

from gps_keras.baselines.common import HeadLearner
from gps_keras.core.augmentation import Augmentation
from gps_keras.core.batch import Batch
from gps_keras.core.draws import Draws
from gps_keras.core.losses import cross_entropy, masked_mean
from gps_keras.utils.errors import InputError


@keras.saving.register_keras_serializable("gps_keras")
class DERPP(HeadLearner):
    """ER that also pulls each replayed image's logits back to those that it got on arrival.

    Args:
        alpha, beta: The weights of that squared error and of the replayed cross-entropy.
        *args, **kwargs: As for `ER`. The buffer needs the field "logits", with a value per class.

    Example:
        >>> memory = ReservoirBuffer(100, (32, 32, 3), factor=1, fields={"logits": (10,)})
        >>> learner = DERPP(memory=memory, max_classes=10)
    """

    hyperparameters = ("alpha", "beta")
    keeps_logits = True

    def __init__(self, *args: Any, alpha: float = 0.3, beta: float = 0.5, **kwargs: Any) -> None:
        super().__init__(*args, **kwargs)
        if not (alpha >= 0 and beta >= 0):
            raise InputError(f"alpha and beta must be at least 0, but are {alpha} and {beta}.")
        self.alpha, self.beta = alpha, beta
        self.augment = Augmentation(min_area=0.75, jitter=0, hue=0, grey_chance=0, flip=self.flip)

    def learn(self, stream: Batch, draws: Draws) -> dict[str, tf.Tensor]:
        matched, labelled, fields = self.replay(draws), self.replay(draws), {}

        def stream_loss() -> tf.Tensor:
            fields["logits"] = self.logits(self.augment.of(stream, draws))
            return cross_entropy(fields["logits"], stream.labels, stream.real_rows())

        def replay_loss() -> tf.Tensor:
            change = self.logits(self.augment.of(matched, draws)) - matched.fields["logits"]
            error = masked_mean(tf.reduce_mean(change**2, 1), matched.real_rows())
            return self.alpha * error + self.beta * self.objective(self.augment.of(labelled, draws))

        new = self.differentiate(stream_loss)
        self.descend(new.plus(self.if_any(matched, lambda: self.differentiate(replay_loss))))
        return fields
