"""What the learners that train a head of class scores share."""

from typing import Any

import keras
import numpy as np
import tensorflow as tf

from gps_keras.batch import Batch
from gps_keras.errors import InputError, require_count
from gps_keras.learners.learner import Learner
from gps_keras.memory.reservoir import ReservoirBuffer
from gps_keras.networks.features import embedding
from gps_keras.networks.heads import dense
from gps_keras.networks.losses import cross_entropy
from gps_keras.networks.readouts import HeadReadout, Readout


class HeadLearner(Learner):
    """An encoder and one dense layer, which has an output for every class from the start.

    As in the references, the loss covers the outputs of classes still to come. Unlike most of
    them, predictions leave those out, which cannot change the accuracy at the end.

    Args:
        encoder: As in `Learner`.
        memory: A buffer, which stores whole images with `factor=1`, or `NoMemory`.
        max_classes: The outputs of the head. `with_max_classes` adds more.
        replay_batch_size: The most replay images in a step, for a learner that replays.
        readout: In place of the head, for predicting.
        seed: Decides the weights that the learner creates, and every draw.
    """

    cosine = False

    def __init__(
        self,
        encoder: keras.Layer | None = None,
        *,
        memory: ReservoirBuffer,
        max_classes: int,
        replay_batch_size: int = 10,
        readout: Readout | None = None,
        seed: int = 0,
        **kwargs: Any,
    ) -> None:
        readout = readout or HeadReadout(self.cosine)
        super().__init__(
            encoder, memory, readout, replay_batch_size=replay_batch_size, seed=seed, **kwargs
        )
        outputs = require_count("max_classes", max_classes)
        if memory.max_classes not in (None, outputs):
            raise InputError(f"The memory has max_classes={memory.max_classes}, not {outputs}.")
        generator = np.random.default_rng([seed, 1])
        self.head = dense(self.feature_size, outputs, generator, use_bias=not self.cosine)

    @property
    def max_classes(self) -> int:
        return self.head.units

    def features(self, batch: Batch) -> tf.Tensor:
        """The head's inputs, from one training-mode pass."""
        return embedding(self.encode(batch)[-1])

    def logits(self, batch: Batch) -> tf.Tensor:
        """The head's outputs, from one training-mode pass."""
        return self.head(self.features(batch))

    def objective(self, batch: Batch) -> tf.Tensor:
        """The loss on one batch: the mean cross-entropy, unless a subclass says otherwise."""
        return cross_entropy(self.logits(batch), batch.labels, batch.real_rows())

    def get_config(self) -> dict[str, Any]:
        return {**super().get_config(), "max_classes": self.max_classes}

    def _fit_readout(self, classes: int) -> None:
        if not isinstance(self.readout, HeadReadout):
            return super()._fit_readout(classes)
        bias = np.zeros(self.max_classes, np.float32) if self.cosine else self.head.bias.numpy()
        seen = int(self.memory.class_count.numpy())
        return self.readout.adopt(self.head.kernel.numpy(), bias, seen, classes)
