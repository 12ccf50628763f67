"""gps_plus, this project's own method. docs/gps_plus.md explains and measures each piece."""

from collections.abc import Sequence
from typing import Any, Self

import keras
import numpy as np
import tensorflow as tf

from gps_keras.batch import Batch
from gps_keras.draws import Draws
from gps_keras.errors import InputError, require_count
from gps_keras.learners.learner import Learner
from gps_keras.memory.balanced import DEFAULT_MAX_CLASSES, BalancedBuffer
from gps_keras.memory.dct_codec import DCTCodec
from gps_keras.memory.reservoir import ReservoirBuffer
from gps_keras.networks.augmentation import Augmentation
from gps_keras.networks.features import embedding, quadrants
from gps_keras.networks.initializers import fan_in_uniform
from gps_keras.networks.losses import cosine_cross_entropy
from gps_keras.networks.muon import ConvMuon
from gps_keras.networks.readouts import LDAReadout, Readout
from gps_keras.networks.resnet import reduced_resnet18

_ROOMY_IMAGES_PER_CLASS = 2


@keras.saving.register_keras_serializable("gps_keras")
class GPSPlus(Learner):
    """Learns by a cosine cross-entropy on each of the encoder's outputs, and reads out by LDA.

    An update joins the stream batch with replay and passes one mildly augmented view of it.

    Args:
        encoder: As in `Learner`, for inputs of `memory.codec.input_shape`. None is the reduced
            ResNet-18, with the maps of its last three stages as outputs.
        memory: A `BalancedBuffer`; the method's own has a `DCTCodec`. Its `max_classes` is also
            the number of class proxies. One takes part from the first image of its class on.
        replay_batch_size: The most replay images in an update.
        updates: For each stream batch, each with a replay batch and a view of its own.
        temperature: Of the loss.
        readout: In place of LDA.
        seed: Decides the weights that the learner creates, and every draw.

    Example:
        >>> learner = GPSPlus.for_budget(100, (32, 32, 3), classes=100)
        >>> learner.compile(optimizer=GPSPlus.default_optimizer())
    """

    def __init__(
        self,
        encoder: keras.Layer | None = None,
        *,
        memory: ReservoirBuffer,
        replay_batch_size: int = 30,
        updates: int = 1,
        temperature: float = 0.1,
        readout: Readout | None = None,
        seed: int = 0,
        **kwargs: Any,
    ) -> None:
        if memory.max_classes is None:
            raise InputError("GPSPlus needs a memory that has max_classes, as BalancedBuffer does.")
        if encoder is None:
            encoder = reduced_resnet18(memory.codec.input_shape, seed, stages=True)
        super().__init__(
            encoder,
            memory,
            readout or LDAReadout(),
            replay_batch_size=replay_batch_size,
            seed=seed,
            **kwargs,
        )
        self.updates = require_count("updates", updates)
        self.temperature = temperature
        self.augment = Augmentation(min_area=0.5, jitter=0.2, hue=0.05, grey_chance=0)
        generator = np.random.default_rng([seed, 1])
        sizes = [v.shape[-1] for v in self.supervised([tf.zeros(s) for s in self.output_shapes])]
        self.proxies = [
            self.add_weight(
                name=f"proxies_{index}",
                shape=(memory.max_classes, size),
                initializer=fan_in_uniform(size, generator),
            )
            for index, size in enumerate(sizes)
        ]

    @classmethod
    def for_budget(
        cls, budget: int, image_shape: Sequence[int], classes: int, factor: int = 2, **kwargs: Any
    ) -> Self:
        """The method as `--method=gps_plus` builds it, for `budget` images shared by `classes`.

        With two or more images a class, more exemplars add little. So they are stored more finely,
        learnt from twice as often, and trusted more by the read-out.
        """
        roomy = budget >= _ROOMY_IMAGES_PER_CLASS * require_count("classes", classes)
        codec = DCTCodec(image_shape, factor, 4.0) if roomy else DCTCodec(image_shape, factor)
        memory = BalancedBuffer(budget, codec=codec, max_classes=max(classes, DEFAULT_MAX_CLASSES))
        settings = {"updates": 2, "readout": LDAReadout(shrinkage=0.1)} if roomy else {}
        return cls(memory=memory, **{**settings, **kwargs})

    @staticmethod
    def default_optimizer(learning_rate: float = 0.002) -> keras.Optimizer:
        """The optimiser that the method was tuned with."""
        return ConvMuon(learning_rate)

    def learn(self, stream: Batch, draws: Draws) -> None:
        for _ in range(self.updates):
            self._update(stream.join(self.replay(draws)), draws)

    def _update(self, batch: Batch, draws: Draws) -> None:
        batch = batch._replace(images=self.augment(batch.images, draws))
        self.descend(self.differentiate(lambda: self.objective(self.encode(batch), batch)))

    def objective(self, outputs: list[tf.Tensor], batch: Batch) -> tf.Tensor:
        return sum(
            cosine_cross_entropy(v, proxies, batch.labels, batch.real_rows(), self.temperature)
            for v, proxies in zip(self.supervised(outputs), self.proxies, strict=True)
        )

    def supervised(self, outputs: list[tf.Tensor]) -> list[tf.Tensor]:
        """The vectors that each get a loss of their own."""
        return [*map(quadrants, outputs[:-1]), embedding(outputs[-1])]

    def get_config(self) -> dict[str, Any]:
        return {**super().get_config(), "updates": self.updates, "temperature": self.temperature}
