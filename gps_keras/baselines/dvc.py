"""Dual View Consistency (Gu et al., 2022)."""

from collections.abc import Iterable, Sequence
from typing import Any

import keras
import numpy as np
import tensorflow as tf

from gps_keras.baselines.common import InterferenceLearner
from gps_keras.core.augmentation import Augmentation
from gps_keras.core.batch import Batch, Gradient
from gps_keras.core.draws import Draws
from gps_keras.core.losses import cross_entropy, masked_mean
from gps_keras.core.readout import Readout
from gps_keras.encoders.heads import dense
from gps_keras.gps.buffer import ReservoirBuffer
from gps_keras.utils.errors import require_count, require_number
from gps_keras.utils.tensors import size_in_bytes

_SMALLEST_SHARE = 2.2e-16


@keras.saving.register_keras_serializable("gps_keras")
class DVC(InterferenceLearner):
    """Learns each image beside an augmented copy, and pulls both predictions towards a joint one.

    It replays the candidates whose gradient at the last layer would grow most after a step on the
    stream. Crops are drawn as for SCR, so their sides round down, where torchvision rounds them to
    the nearest pixel.

    Args:
        encoder, memory, max_classes, replay_batch_size, readout, class_names, seed: These have the
            meanings that they have in `ER`.
        candidates: The size of the random draw that the replay batch is chosen from.
        consistency: The weight of the distance between the predictions. The authors' code has 4 for
            data sets of 100 classes.
        joint_units: The hidden width of the network that joins the image and its copy.

    Example:
        >>> learner = DVC(memory=ReservoirBuffer(100, (32, 32, 3), factor=1), max_classes=10)
    """

    hyperparameters = ("consistency", "joint_units")

    def __init__(
        self,
        encoder: keras.Layer | None = None,
        *,
        memory: ReservoirBuffer,
        max_classes: int,
        replay_batch_size: int = 10,
        candidates: int = 50,
        consistency: float = 4.0,
        joint_units: int = 128,
        readout: Readout | None = None,
        class_names: Iterable[str] = (),
        seed: int = 0,
        **kwargs: Any,
    ) -> None:
        kwargs.update(replay_batch_size=replay_batch_size, readout=readout, class_names=class_names)
        kwargs.update(candidates=candidates, seed=seed)
        super().__init__(encoder, memory=memory, max_classes=max_classes, **kwargs)
        self.consistency = require_number("consistency", consistency)
        self.joint_units = require_count("joint_units", joint_units)
        self.augment = Augmentation(jitter_chance=1, blends=True, shared=True, flip=self.flip)
        # One dense layer on both views' logits, held as two so that each half can grow.
        classes, generator = self.max_classes, np.random.default_rng([self.seed, 2])
        self.joint_inputs = [
            dense(classes, joint_units, generator, use_bias=first, fan_in=2 * classes)
            for first in (True, False)
        ]
        self.joint_output = dense(joint_units, classes, generator)

    @property
    def extra_state_bytes(self) -> int:
        joint = [w for layer in (*self.joint_inputs, self.joint_output) for w in layer.weights]
        return super().extra_state_bytes + size_in_bytes(joint)

    def learn(self, stream: Batch, draws: Draws) -> None:
        gradient = self.differentiate(
            lambda: self.objective(self.augment.with_views(stream, draws))
        )
        pool = self.memory.sample(self.candidates, draws, self.padded)

        def replay() -> Gradient:
            pair = self.augment.with_views(pool, draws)
            rows, mask = self.choose(self.rise(lambda: self.gradient_sizes(pair), gradient), pool)
            chosen = pair.take(rows, mask).join(pair.take(rows + tf.size(pool.labels), mask))
            return self.differentiate(lambda: self.objective(chosen))

        self.descend(gradient.plus(self.if_any(pool, replay)))

    def objective(self, batch: Batch) -> tf.Tensor:
        """The loss on images that are followed by their augmented copies."""
        logits, mask = self.logits(batch), batch.real_rows()
        views = tf.split(logits, 2)
        hidden = sum(layer(view) for layer, view in zip(self.joint_inputs, views, strict=True))
        joint = self.joint_output(tf.nn.relu(hidden))
        agreement = view_consistency_loss(views, joint, tf.split(mask, 2)[0], self.consistency)
        return cross_entropy(logits, batch.labels, mask) + agreement

    def gradient_sizes(self, pair: Batch) -> tf.Tensor:
        """The L1 norm of each clean image's cross-entropy gradient for the head's kernel."""
        features = self.features(pair)
        errors = tf.nn.softmax(self.head(features)) - tf.one_hot(pair.labels, self.max_classes)
        return tf.split(tf.reduce_sum(tf.abs(errors), 1) * tf.reduce_sum(tf.abs(features), 1), 2)[0]


def view_consistency_loss(
    views: Sequence[tf.Tensor], joint: tf.Tensor, mask: tf.Tensor, weight: float
) -> tf.Tensor:
    """DVC's terms beside the cross-entropy (Gu et al., 2022).

    They are the negative entropy of each batch-mean prediction, and the distance from each
    view's prediction to the joint one.

    Args:
        views: The logits (N, classes) of each view.
        joint: The logits (N, classes) that were made from both views.
        mask: bool (N,), the real rows.
        weight: Of the distance.
    """
    shares = tf.nn.softmax(tf.stack([*views, joint]))
    real = tf.cast(mask, tf.float32)
    means = tf.maximum(tf.einsum("vnc,n->vc", shares, real / tf.reduce_sum(real)), _SMALLEST_SHARE)
    distances = tf.reduce_mean(tf.abs(shares[-1] - shares[:-1]), [0, 2])
    negative_entropy = tf.reduce_mean(tf.reduce_sum(means * tf.math.log(means), 1))
    return negative_entropy + weight * masked_mean(distances, mask)
