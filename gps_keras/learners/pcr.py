"""Proxy-based Contrastive Replay (Lin et al., 2023)."""

from typing import Any

import keras
import tensorflow as tf

from gps_keras.batch import Batch
from gps_keras.draws import Draws
from gps_keras.learners.head_learner import HeadLearner
from gps_keras.networks.augmentation import Augmentation
from gps_keras.networks.losses import cosine_cross_entropy


@keras.saving.register_keras_serializable("gps_keras")
class PCR(HeadLearner):
    """Contrasts each image with the class proxies of the batch's rows, and predicts by cosine.

    The stream and the replay batch each get one pass, beside their augmented copies. As in the
    reference, nothing is learnt while there is nothing to replay.

    Departures from the reference:
    - The proxies are as wide as the features. Its fixed 160 cannot run at 84 px.
    - Augmentation works on floats, with SCR's crops and one order of colour steps a batch, so that
      it compiles. The reference takes each image through torchvision in 8 bits.
    - A step with nothing to replay leaves the normalisation averages alone too.

    Args:
        temperature: Of the loss. The other arguments are `HeadLearner`'s.
    """

    cosine = True

    def __init__(self, *args: Any, temperature: float = 0.09, **kwargs: Any) -> None:
        super().__init__(*args, **kwargs)
        self.temperature = temperature
        self.augment = Augmentation(blends=True)

    def learn(self, stream: Batch, draws: Draws) -> None:
        replay = self.replay(draws)

        def update() -> None:
            pairs = [self.augment.beside(batch, draws) for batch in (stream, replay)]
            self.descend(self.differentiate(lambda: self.contrast(*pairs)))

        tf.cond(replay.has_rows(), update, lambda: None)

    def contrast(self, stream: Batch, replay: Batch) -> tf.Tensor:
        features = tf.concat([self.features(stream), self.features(replay)], 0)
        rows, proxies = stream.join(replay), tf.transpose(self.head.kernel)
        return cosine_cross_entropy(
            features, proxies, rows.labels, rows.real_rows(), self.temperature, once_a_class=False
        )

    def get_config(self) -> dict[str, Any]:
        return {**super().get_config(), "temperature": self.temperature}
