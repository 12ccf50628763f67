"""gps_plus, this project's own method. docs/gps_plus.md explains and measures each piece."""

from collections.abc import Iterable, Sequence
from typing import Any, Self

import keras
import numpy as np
import tensorflow as tf

from gps_keras.core.augmentation import Augmentation
from gps_keras.core.batch import Batch
from gps_keras.core.buffer import DEFAULT_MAX_CLASSES
from gps_keras.core.confidence import Calibration
from gps_keras.core.draws import Draws
from gps_keras.core.learner import Learner
from gps_keras.core.losses import cosine_cross_entropy
from gps_keras.core.readout import MemoryReadout, Readout
from gps_keras.core.recipe import Recipe
from gps_keras.encoders.heads import embedding, fan_in_uniform, quadrants, unit_length
from gps_keras.encoders.protocol import EncoderName
from gps_keras.gps.buffer import ReservoirBuffer
from gps_keras.gps_plus.balanced import BalancedBuffer
from gps_keras.gps_plus.dct import DCTCodec
from gps_keras.gps_plus.muon import ConvMuon
from gps_keras.lda.discriminant import Discriminant
from gps_keras.lda.statistics import CalibrationSample, image_keys
from gps_keras.utils.errors import InputError, require_count, require_number
from gps_keras.utils.tensors import size_in_bytes

_LARGE_BUDGET_PER_CLASS = 2


@keras.saving.register_keras_serializable("gps_keras")
class LDAReadout(MemoryReadout):
    """Linear discriminant analysis on all the encoder's outputs, with equal class priors.

    Each output is pooled to 2x2 and scaled to unit length.

    Args:
        shrinkage: The multiple of the mean variance that is added to the shared covariance's
            diagonal. The network has fitted the exemplars, so their covariance is too narrow.
    """

    hyperparameters = ("shrinkage",)
    mirrors = True
    solver = Discriminant

    def __init__(self, shrinkage: float = 3.0, **kwargs: Any) -> None:
        super().__init__(**kwargs)
        self.shrinkage = require_number("shrinkage", shrinkage)

    def features(self, outputs: Sequence[tf.Tensor]) -> tf.Tensor:
        return tf.concat([unit_length(quadrants(output)) for output in outputs], 1)

    def solve(self, means: np.ndarray, residuals: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        ridge = max(self.shrinkage * np.mean(residuals**2), 1e-6)
        counts = np.full(len(means), len(residuals) / len(means))
        solved = self.solver(means, counts, residuals, ridge)
        return solved.kernel, solved.bias


@keras.saving.register_keras_serializable("gps_keras")
class GPSPlus(Learner):
    """Learns by a cosine cross-entropy on each of the encoder's outputs, and classifies by LDA.

    Each update joins the stream batch with a replay batch, and augments both mildly.
    docs/gps_plus.md explains the method.

    Args:
        encoder: Any Keras model or layer for images of `memory.codec.input_shape`. None is the
            reduced ResNet-18, with the maps of its last three stages as outputs.
        memory: The replay buffer, a `BalancedBuffer`. The method's own has a `DCTCodec`. The
            learner has one weight vector, or proxy, for each of the buffer's `max_classes`.
        replay_batch_size: The most images that one update replays.
        updates: The number of updates per stream batch. Each has its own replay batch and
            augmentation, so the training time grows in proportion.
        temperature: The cosines are divided by this before the softmax.
        min_crop_area: The smallest share of an image that a random crop keeps. A single pass is too
            short for the strong augmentation of SCR, which has 0.2.
        colour_jitter: The largest change of brightness, contrast and saturation. The hue changes by
            up to a quarter of this.
        calibration_size: How many images are kept outside the budget to calibrate probabilities.
            They are never replayed, so the network has not fitted them. 0 keeps none.
        readout: A classifier to use in place of LDA.
        class_names: The name of each label, in order.
        seed: Decides the learner's first weights and every random draw.
        flip: Whether to learn from mirror images too. Left and right then count as alike.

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
    _encoder_depths = 3

    def __init__(
        self,
        encoder: keras.Layer | EncoderName | None = None,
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
        flip: bool = False,
        **kwargs: Any,
    ) -> None:
        if memory.max_classes is None:
            raise InputError("GPSPlus needs a buffer that has max_classes, as BalancedBuffer does.")
        kwargs.update(replay_batch_size=replay_batch_size, class_names=class_names, seed=seed)
        super().__init__(encoder, memory, readout or LDAReadout(), flip=flip, **kwargs)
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

        With two or more images per class, more exemplars add little. They are then stored more
        finely, replayed twice as often, and trusted more by the classifier.

        Args:
            budget, image_shape, factor: These have the meanings that they have in
                `ReservoirBuffer`.
            classes: The number of classes that you expect. More can be added later.
            **kwargs: Further arguments for `GPSPlus`.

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
        """The method's own optimiser. Its default rate suits only an untrained network."""
        optimizer = ConvMuon(learning_rate)
        optimizer.has_default_rate = learning_rate == 0.002
        return optimizer

    @property
    def extra_state_bytes(self) -> int:
        return super().extra_state_bytes + size_in_bytes([self.sample.vectors])

    def relabel(self, mapping: np.ndarray) -> None:
        super().relabel(mapping)
        self.sample.relabel(np.append(mapping, -1)[self.sample.labels.numpy()])

    def discard(self, images: np.ndarray, labels: np.ndarray) -> None:
        super().discard(images, labels)
        codes, held, _ = self.sample.get_weights()
        found = self.memory.codec.made_from(codes, held, images, labels)
        self.sample.relabel(np.where(found, -1, held))

    def _store(self, batch: Batch, draws: Draws) -> None:
        if self.calibration_size:
            codes = self.memory.codec.encode(batch.images, Draws(self.seed, self.steps.value))
            keys = image_keys(tf.cast(batch.images, tf.float32) / 255)
            self.sample.add(codes, batch.labels, keys)
        super()._store(batch, draws)

    def _calibrate(self, held_out: tuple[np.ndarray, np.ndarray] | None = None) -> Calibration:
        (codes, labels), stored = self.sample.rows(), set(map(bytes, self.memory.codes.numpy()))
        unseen = np.flatnonzero([bytes(code) not in stored for code in codes])
        if not len(unseen):
            return super()._calibrate()
        features = np.concatenate(
            [
                np.mean(self._view_features(self.memory.codec.decode(codes[rows])), 0)
                for rows in np.array_split(unseen, len(unseen) // self.inference_batch_size + 1)
            ]
        )
        return super()._calibrate((features, labels[unseen]))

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
