"""Supervised Contrastive Replay (arXiv 2103.13885), which with a GPS memory is the GPS method."""

from collections.abc import Iterable
from typing import Any

import keras
import tensorflow as tf

from gps_keras.learners.learner import Learner
from gps_keras.learners.registry import Method, Recipe, register_method
from gps_keras.memory.reservoir import ReservoirBuffer
from gps_keras.networks.augmentation import Augmentation
from gps_keras.networks.classifiers import NCMReadout, Readout
from gps_keras.networks.encoders import EncoderName
from gps_keras.networks.heads import embedding, projection_head
from gps_keras.networks.losses import supcon_loss
from gps_keras.utils.draws import Draws
from gps_keras.utils.errors import require_count, require_number
from gps_keras.utils.tensors import Batch


@keras.saving.register_keras_serializable("gps_keras")
class SCR(Learner):
    """Learns by the supervised contrastive loss, and classifies by the nearest class mean.

    This is Supervised Contrastive Replay (arXiv 2103.13885). A step joins the stream batch with a
    replay batch, and passes both through the encoder twice: plain and augmented. As in the authors'
    code, nothing is learnt while there is nothing to replay.

    Args:
        encoder: Any Keras model or layer that `Learner` takes. None is the reduced ResNet-18.
        memory: The replay buffer. If its `factor` is 1 the method is SCR, and otherwise it is GPS.
        replay_batch_size: The most images that one step replays. For GPS, these are mosaics.
        temperature: The loss divides cosines by this, so a lower value stresses the hardest pairs.
        projection_size: The length of the vectors that the loss compares.
        readout: A classifier to use in place of the nearest class mean.
        class_names: The name of each label, in order.
        seed: Decides the learner's first weights and every random draw.

    Example:
        >>> learner = SCR(memory=ReservoirBuffer(100, (32, 32, 3), factor=2))
        >>> learner.compile(optimizer=keras.optimizers.SGD(0.1))
    """

    hyperparameters = ("temperature", "projection_size")

    def __init__(
        self,
        encoder: keras.Layer | EncoderName | None = None,
        *,
        memory: ReservoirBuffer,
        replay_batch_size: int = 100,
        temperature: float = 0.07,
        projection_size: int = 128,
        readout: Readout | None = None,
        class_names: Iterable[str] = (),
        seed: int = 0,
        **kwargs: Any,
    ) -> None:
        kwargs.update(replay_batch_size=replay_batch_size, class_names=class_names, seed=seed)
        super().__init__(encoder, memory, readout or NCMReadout(), **kwargs)
        self.temperature = require_number("temperature", temperature, 1e-6)
        self.projection_size = require_count("projection_size", projection_size)
        self.projection = projection_head(self.feature_size, projection_size, seed)
        self.augment = Augmentation(flip=self.flip)

    def learn(self, stream: Batch, draws: Draws) -> None:
        replay = self.replay(draws)

        def update() -> None:
            plain = stream.join(replay)
            augmented = plain._replace(images=self.augment(plain.images, draws))
            self.descend(self.differentiate(lambda: self.objective(plain, augmented)))

        tf.cond(replay.has_rows(), update, lambda: None)

    def objective(self, plain: Batch, augmented: Batch) -> tf.Tensor:
        features = [embedding(self.encode(view)[-1]) for view in (plain, augmented)]
        both = plain.join(augmented)
        projections = self.projection(tf.concat(features, 0))
        return supcon_loss(projections, both.labels, both.real_rows(), self.temperature)


def build(recipe: Recipe) -> SCR:
    memory = ReservoirBuffer(recipe.buffer, recipe.image_shape, recipe.factor)
    return SCR(memory=memory, replay_batch_size=recipe.replay_batch_size, seed=recipe.seed)


register_method("gps", Method(build, replay_batch_size=100))
register_method("scr", Method(build, replay_batch_size=100, shrinks=False))
