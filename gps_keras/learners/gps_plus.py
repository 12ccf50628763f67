"""gps_plus, this project's own method. docs/gps_plus.md explains and measures each piece."""

from collections.abc import Iterable, Sequence
from typing import Any, Self

import keras
import numpy as np
import tensorflow as tf

from gps_keras.learners.calibrating import calibrate_on_memory
from gps_keras.learners.learner import Learner
from gps_keras.learners.registry import Method, Recipe, register_method
from gps_keras.memory.balanced import DEFAULT_MAX_CLASSES, BalancedBuffer
from gps_keras.memory.codecs.dct import DCTCodec
from gps_keras.memory.reservoir import ReservoirBuffer
from gps_keras.memory.statistics import CalibrationSample, image_keys
from gps_keras.networks.augmentation import Augmentation
from gps_keras.networks.classifiers import LDAReadout, Readout
from gps_keras.networks.confidence import Calibration
from gps_keras.networks.heads import embedding, fan_in_uniform, quadrants
from gps_keras.networks.losses import cosine_cross_entropy
from gps_keras.networks.muon import ConvMuon
from gps_keras.networks.resnet import reduced_resnet18
from gps_keras.utils.draws import Draws
from gps_keras.utils.errors import InputError, require_count, require_number
from gps_keras.utils.tensors import Batch, size_in_bytes

_LARGE_BUDGET_PER_CLASS = 2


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
        updates: For each stream batch, each with a replay batch and a view of its own. A second
            helps a little, for twice the time.
        temperature: Of the loss. 0.2 did no better.
        min_crop_area: The least of an image that a crop keeps. SCR's augmentation, with 0.2, cost
            four points in one pass.
        colour_jitter: The largest change of brightness, contrast and saturation, and four times
            that of hue. It is half of SCR's, for the same reason.
        calibration_size: Codes kept outside the budget and never replayed, since the network
            has fitted those in the memory. They serve only to calibrate. 0 keeps none.
        readout: In place of LDA.
        class_names: A name for each label.
        seed: Decides the weights that the learner creates, and every draw.

    Example:
        >>> learner = GPSPlus.for_budget(100, (32, 32, 3), classes=100)
        >>> learner.compile(optimizer=GPSPlus.default_optimizer())
    """

    hyperparameters = (
        "updates",
        "temperature",
        "min_crop_area",
        "colour_jitter",
        "calibration_size",
    )

    def __init__(
        self,
        encoder: keras.Layer | None = None,
        *,
        memory: ReservoirBuffer,
        replay_batch_size: int = 30,
        updates: int = 1,
        temperature: float = 0.1,
        min_crop_area: float = 0.5,
        colour_jitter: float = 0.2,
        calibration_size: int = 256,
        readout: Readout | None = None,
        class_names: Iterable[str] = (),
        seed: int = 0,
        **kwargs: Any,
    ) -> None:
        if memory.max_classes is None:
            raise InputError("GPSPlus needs a memory that has max_classes, as BalancedBuffer does.")
        if encoder is None:
            encoder = reduced_resnet18(memory.codec.input_shape, seed, stages=True)
        kwargs.update(replay_batch_size=replay_batch_size, class_names=class_names, seed=seed)
        super().__init__(encoder, memory, readout or LDAReadout(), **kwargs)
        self.updates = require_count("updates", updates)
        self.temperature = require_number("temperature", temperature, 1e-6)
        self.min_crop_area = require_number("min_crop_area", min_crop_area, 0, 1)
        self.colour_jitter = require_number("colour_jitter", colour_jitter, 0, 1)
        self.augment = Augmentation(
            min_crop_area, colour_jitter, colour_jitter / 4, grey_chance=0, flip=self.flip
        )
        self.calibration_size = require_count("calibration_size", calibration_size, 0)
        self.sample = CalibrationSample(calibration_size, memory.codec.code_shape, "uint8")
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
        learnt from twice as often, and trusted more by the classifier.

        Args:
            budget, image_shape, factor: As in `ReservoirBuffer`.
            classes: How many are expected. More may come.
            **kwargs: Arguments of the class.

        Returns:
            A learner that is not compiled yet.
        """
        large = budget >= _LARGE_BUDGET_PER_CLASS * require_count("classes", classes)
        codec = DCTCodec(image_shape, factor, 4.0) if large else DCTCodec(image_shape, factor)
        memory = BalancedBuffer(budget, codec=codec, max_classes=max(classes, DEFAULT_MAX_CLASSES))
        settings = {"updates": 2, "readout": LDAReadout(shrinkage=0.1)} if large else {}
        return cls(memory=memory, **{**settings, **kwargs})

    @staticmethod
    def default_optimizer(learning_rate: float = 0.002) -> keras.Optimizer:
        """The optimiser that the method was tuned with."""
        return ConvMuon(learning_rate)

    @property
    def extra_state_bytes(self) -> int:
        return super().extra_state_bytes + size_in_bytes([self.sample.vectors])

    def train_step(self, data: Any) -> dict[str, tf.Tensor]:
        if self.calibration_size and self._feed.stores:
            images, labels = (
                tf.cast(data[0], tf.uint8),
                tf.reshape(tf.cast(data[1], tf.int64), [-1]),
            )
            codes = self.memory.codec.encode(images, Draws(self.seed, self.steps.value))
            self.sample.add(codes, labels, image_keys(tf.cast(images, tf.float32) / 255))
        return super().train_step(data)

    def _calibrate(self) -> Calibration:
        (codes, labels), stored = self.sample.rows(), set(map(bytes, self.memory.codes.numpy()))
        unseen = np.flatnonzero([bytes(code) not in stored for code in codes])
        if not len(unseen):
            return calibrate_on_memory(self)
        features = np.concatenate(
            [
                np.mean(self._view_features(self.memory.codec.decode(codes[rows])), 0)
                for rows in np.array_split(unseen, len(unseen) // self.inference_batch_size + 1)
            ]
        )
        return calibrate_on_memory(self, (features, labels[unseen]))

    def learn(self, stream: Batch, draws: Draws) -> None:
        draws.repeat(self.updates, lambda draws: self._update(stream, draws))

    def _update(self, stream: Batch, draws: Draws) -> None:
        batch = stream.join(self.replay(draws))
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


def build(recipe: Recipe) -> GPSPlus:
    settings = {"replay_batch_size": recipe.replay_batch_size, "seed": recipe.seed}
    shape = recipe.image_shape
    return GPSPlus.for_budget(recipe.buffer, shape, recipe.classes, recipe.factor, **settings)


register_method(
    "gps_plus", Method(build, replay_batch_size=30, learning_rate=0.002, optimizer=ConvMuon)
)
