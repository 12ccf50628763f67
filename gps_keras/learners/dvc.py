"""Dual View Consistency (Gu et al., 2022)."""

from typing import Any

import keras
import numpy as np
import tensorflow as tf

from gps_keras.batch import Batch
from gps_keras.draws import Draws
from gps_keras.learners.gradient import Gradient
from gps_keras.learners.mir import MIR
from gps_keras.networks.augmentation import Augmentation
from gps_keras.networks.heads import dense
from gps_keras.networks.losses import cross_entropy, view_consistency_loss
from gps_keras.sizes import size_in_bytes

_JOINT_UNITS = 128


@keras.saving.register_keras_serializable("gps_keras")
class DVC(MIR):
    """Learns each image beside an augmented copy, and pulls both predictions towards a joint one.

    It replays the candidates whose gradient at the head a step on the stream would enlarge most.
    Crops are drawn as for SCR, whose sides round down where torchvision's round to the nearest.

    Args:
        consistency: The weight of the distance between the predictions. The reference has 4 for
            its sets of 100 classes. The other arguments are `MIR`'s.
    """

    def __init__(self, *args: Any, consistency: float = 4.0, **kwargs: Any) -> None:
        super().__init__(*args, **kwargs)
        self.consistency = consistency
        self.augment = Augmentation(jitter_chance=1, blends=True, shared=True)
        # One dense layer on both views' logits, held as two so that each half can grow.
        classes, generator = self.max_classes, np.random.default_rng([self.seed, 2])
        self.joint_inputs = [
            dense(classes, _JOINT_UNITS, generator, use_bias=first, fan_in=2 * classes)
            for first in (True, False)
        ]
        self.joint_output = dense(_JOINT_UNITS, classes, generator)

    @property
    def extra_state_bytes(self) -> int:
        joint = [w for layer in (*self.joint_inputs, self.joint_output) for w in layer.weights]
        return super().extra_state_bytes + size_in_bytes(joint)

    def learn(self, stream: Batch, draws: Draws) -> None:
        gradient = self.differentiate(lambda: self.objective(self.augment.beside(stream, draws)))
        pool = self.memory.sample(self.candidates, draws, self.padded)

        def replay() -> Gradient:
            pair = self.augment.beside(pool, draws)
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

    def get_config(self) -> dict[str, Any]:
        return {**super().get_config(), "consistency": self.consistency}
