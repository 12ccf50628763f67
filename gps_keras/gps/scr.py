"""Supervised Contrastive Replay (arXiv 2103.13885), which with a GPS memory is the GPS method."""

from collections.abc import Iterable
from typing import Any

import keras
import numpy as np
import tensorflow as tf

from gps_keras.core.augmentation import Augmentation
from gps_keras.core.batch import Batch
from gps_keras.core.draws import Draws
from gps_keras.core.learner import Learner
from gps_keras.core.losses import EXCLUDED, masked_mean
from gps_keras.core.readout import Readout
from gps_keras.core.recipe import Recipe
from gps_keras.encoders.heads import dense, embedding, unit_length
from gps_keras.encoders.protocol import EncoderName
from gps_keras.gps.buffer import ReservoirBuffer
from gps_keras.gps.ncm import NCMReadout
from gps_keras.utils.errors import require_count, require_number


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

        self.if_rows(replay, update)

    def objective(self, plain: Batch, augmented: Batch) -> tf.Tensor:
        features = [embedding(self.encode(view)[-1]) for view in (plain, augmented)]
        both = plain.join(augmented)
        projections = self.projection(tf.concat(features, 0))
        return supcon_loss(projections, both.labels, both.real_rows(), self.temperature)


def supcon_loss(
    projections: tf.Tensor, labels: tf.Tensor, mask: tf.Tensor, temperature: float
) -> tf.Tensor:
    """The supervised contrastive loss (Khosla et al., 2020), averaged over anchors.

    An anchor with no other row of its class is left out of the mean.

    Args:
        projections: (N, d), all views together. They are scaled to unit length here.
        labels: (N,).
        mask: bool (N,), the real rows.
        temperature: Divides the cosine similarities.
    """
    vectors = unit_length(tf.cast(projections, tf.float32))
    rows = tf.range(tf.size(labels))
    others = (rows[:, None] != rows) & mask[:, None] & mask
    similarity = tf.matmul(vectors, vectors, transpose_b=True) / temperature
    log_share = tf.nn.log_softmax(tf.where(others, similarity, EXCLUDED))
    positives = tf.cast(others & (labels[:, None] == labels), tf.float32)
    count = tf.reduce_sum(positives, 1)
    return masked_mean(-tf.reduce_sum(log_share * positives, 1) / tf.maximum(count, 1), count > 0)


def projection_head(features: int, size: int, seed: int) -> keras.Model:
    """SCR's two dense layers, whose output the contrastive loss compares."""
    generator = np.random.default_rng([seed, 1])
    layers = [
        dense(features, features, generator, activation="relu"),
        dense(features, size, generator),
    ]
    head = keras.Sequential([keras.Input((features,)), *layers], name="projection")
    head.dtype_policy = "float32"
    return head


def build(recipe: Recipe) -> SCR:
    memory = ReservoirBuffer(recipe.buffer, recipe.image_shape, recipe.factor)
    return SCR(memory=memory, replay_batch_size=recipe.replay_batch_size, seed=recipe.seed)
