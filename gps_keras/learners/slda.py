"""Streaming linear discriminant analysis on a frozen encoder. docs/slda.md explains both forms."""

import functools
import math
from collections.abc import Callable, Iterable, Sequence
from typing import Any

import keras
import numpy as np
import scipy.linalg
import tensorflow as tf

from gps_keras.learners.learner import Learner
from gps_keras.learners.registry import Method, Recipe, register_method
from gps_keras.memory.balanced import DEFAULT_MAX_CLASSES
from gps_keras.memory.reservoir import NoMemory
from gps_keras.memory.statistics import CalibrationSample, ClassStatistics, image_keys
from gps_keras.networks.classifiers import Readout
from gps_keras.networks.confidence import Calibration, calibrated, left_out_scores
from gps_keras.networks.encoder_names import DEFAULT_FROZEN
from gps_keras.networks.heads import embedding
from gps_keras.networks.patches import PatchBank
from gps_keras.networks.pretrained import load_backbone
from gps_keras.utils.draws import Draws
from gps_keras.utils.errors import InputError, require_count, require_number
from gps_keras.utils.tensors import Batch, add_state, has_gpu, size_in_bytes

# A CPU is fastest on few images at a time, which stay in its cache.
_CHUNK, _SMALL_IMAGE_CHUNK, _GPU_CHUNK = 4, 16, 32


@keras.saving.register_keras_serializable("gps_keras")
class StatisticsReadout(Readout):
    """Holds the linear classifier that the learner solves for."""

    def features(self, outputs: Sequence[tf.Tensor]) -> tf.Tensor:
        return embedding(outputs[-1])


@keras.saving.register_keras_serializable("gps_keras")
class SLDA(Learner):
    """Keeps class means and one shared covariance of the last features (arXiv 1909.01520).

    It stores no image and takes no gradient, so the order of the stream does not matter. Classes
    have equal priors. The learner comes compiled, and freezes its encoder.

    Args:
        encoder: As in `Learner`, usually from `load_backbone`. None is DINOv2-small.
        image_shape: (H, W, C) of the training images.
        max_classes: Labels must be below this. `with_max_classes` makes more room.
        shrinkage: The multiple of the mean variance that is added to the covariance's diagonal,
            without which few images would give no inverse.
        few_image_shrinkage: Is added to that while there are fewer images than features, and
            then falls with the square of their ratio.
        mirror: Whether an image's features are averaged with its mirror image's. It doubles the
            time, and harms classes that differ in handedness.
        calibration_size: Feature vectors kept to calibrate probabilities and novelty.
        class_names: A name for each label.
        seed: Decides any random features.

    Example:
        >>> learner = SLDA(keras.layers.Flatten(), image_shape=(8, 8, 3), max_classes=10)
    """

    hyperparameters: tuple[str, ...] = (
        "shrinkage",
        "few_image_shrinkage",
        "mirror",
        "calibration_size",
    )
    frozen = True

    def __init__(
        self,
        encoder: keras.Layer | None = None,
        image_shape: Sequence[int] = (224, 224, 3),
        *,
        max_classes: int = DEFAULT_MAX_CLASSES,
        shrinkage: float = 0.1,
        few_image_shrinkage: float = 0.0,
        mirror: bool = False,
        calibration_size: int = 500,
        class_names: Iterable[str] = (),
        seed: int = 0,
        **kwargs: Any,
    ) -> None:
        memory = kwargs.pop("memory", None) or NoMemory(image_shape)
        readout = kwargs.pop("readout", None) or StatisticsReadout()
        if encoder is None:
            encoder = load_backbone(DEFAULT_FROZEN, memory.codec.image_shape)
        kwargs.update(replay_batch_size=1, class_names=class_names, seed=seed)
        super().__init__(encoder, memory, readout, **kwargs)
        self.shrinkage = require_number("shrinkage", shrinkage)
        self.few_image_shrinkage = require_number("few_image_shrinkage", few_image_shrinkage)
        self.mirror = readout.mirrors = bool(mirror)
        self.calibration_size = require_count("calibration_size", calibration_size)
        self.part_sizes = tuple(self._build_parts())
        self.statistics = ClassStatistics(
            require_count("max_classes", max_classes), sum(self.part_sizes)
        )
        self.sample = CalibrationSample(calibration_size, (sum(self.part_sizes),), "float16")
        self.encoder_norm = add_state(self, "encoder_norm", ())
        self._chunk_function = functools.cache(self._trace_chunk)
        encoder.trainable = False
        # On a CPU, XLA doubles a transformer's speed and slows convolutions down.
        self.compile("sgd", jit_compile=getattr(encoder, "is_transformer", False) or "auto")

    @property
    def max_classes(self) -> int:
        return self.statistics.counts.shape[0]

    @property
    def extra_state_bytes(self) -> int:
        return size_in_bytes([*self.statistics.weights, *self.sample.weights])

    @property
    def inference_batch_size(self) -> int:
        return 2 * _GPU_CHUNK

    def learn(self, stream: Batch, draws: Draws) -> None:
        if self._feed.stores:
            self._take_in(tf.reduce_mean(self._view_features(stream.images), 0), stream)

    def _take_in(self, features: tf.Tensor, stream: Batch) -> None:
        spread = self.statistics.add(features, stream.labels)
        vectors = tf.saturate_cast(features, tf.float16)
        self.sample.add(vectors, stream.labels, image_keys(stream.images))
        self._mean_loss.update_state(spread)

    def get_config(self) -> dict[str, Any]:
        return {**super().get_config(), "max_classes": self.max_classes}

    def _build_parts(self) -> list[int]:
        """The sizes of the parts of a feature vector. The last features end it."""
        return [self.feature_size]

    def _feature_scales(self, variances: np.ndarray, means: np.ndarray) -> np.ndarray:
        """A weight for each feature. It decides how the shrinkage is shared among them."""
        return np.ones(len(variances))

    def _prepare(self, images: np.ndarray) -> None:
        if not self.steps.numpy():
            if isinstance(self.encoder, PatchBank):
                self.encoder.adapt(images / 255)
            self.encoder_norm.assign(self._measure_encoder())

    def _measure_encoder(self) -> float:
        return sum(float(np.abs(w).sum(dtype=float)) for w in self.encoder.get_weights())

    def _fit_readout(self, classes: int) -> None:
        # Not a checksum: loading DINOv2 computes some weights anew, to within rounding.
        if not math.isclose(self._measure_encoder(), self.encoder_norm.numpy(), rel_tol=1e-6):
            raise InputError(
                "The encoder's weights have changed since the statistics were gathered, and no "
                "image is kept to gather them again. Restore the weights, or start anew."
            )
        present, means, solve = self._discriminant()
        # Centring shifts all of an image's scores alike, and keeps them small for float32.
        centre = means.mean(0)
        kernel = solve((means - centre).T)
        self.readout.assign(
            kernel, -np.einsum("cd,dc->c", means + centre, kernel) / 2, present, classes
        )

    def _discriminant(self) -> tuple[np.ndarray, np.ndarray, Callable[[np.ndarray], np.ndarray]]:
        """The labels learnt, their means, and a function that applies the inverse covariance."""
        present = np.flatnonzero(self.statistics.counts.numpy())
        means, covariance = (
            self.statistics.means.numpy()[present].astype(float),
            self.statistics.covariance(),
        )
        variances = covariance.diagonal().copy()
        scales = self._feature_scales(variances, means)
        scarcity = min(1, len(variances) / self.statistics.counts.numpy().sum()) ** 2
        shrinkage = self.shrinkage + self.few_image_shrinkage * scarcity
        # The floor serves where each class has one image, and so no variance.
        ridge = max(shrinkage, 1e-5) * np.mean(variances * scales**2)
        ridge = max(ridge, 1e-6 * np.mean(means.var(0) * scales**2), 1e-12)
        np.fill_diagonal(covariance, variances + ridge / scales**2)
        factor = scipy.linalg.cho_factor(covariance.T, overwrite_a=True, check_finite=False)
        return present, means, lambda rows: scipy.linalg.cho_solve(factor, rows, check_finite=False)

    def _calibrate(self) -> Calibration:
        present, means, solve = self._discriminant()
        counts = self.statistics.counts.numpy()[present]
        features, labels = self.sample.rows()
        features, labels = features.astype(float), np.searchsorted(present, labels)
        scores = left_out_scores(features, labels, means, counts, solve)
        last = slice(-self.part_sizes[-1], None)
        return calibrated(scores, features[:, last], labels, means[:, last], counts)

    def _view_features(self, inputs: tf.Tensor, portable: bool = False) -> Sequence[tf.Tensor]:
        """In chunks of one size: XLA compiles once, and memory does not grow with the batch."""
        if portable or self.run_eagerly or tf.executing_eagerly():
            return super()._view_features(inputs, portable=True)
        shape, count = self.memory.codec.input_shape, tf.shape(inputs)[0]
        size = _CHUNK if shape[0] > 64 else _SMALL_IMAGE_CHUNK
        size = _GPU_CHUNK if has_gpu() else size
        padded = tf.pad(inputs, [[0, -count % (2 * size)], [0, 0], [0, 0], [0, 0]])
        features = self._chunk_function(self.padded, size)
        # A loop's turns run one by one, but the two chunks of a turn run side by side.
        pairs = tf.map_fn(
            lambda pair: tf.concat([features(chunk) for chunk in tf.unstack(pair)], 1),
            tf.reshape(padded, [-1, 2, size, *shape]),
            fn_output_signature=tf.float32,
        )
        return [
            tf.reshape(view, [-1, view.shape[-1]])[:count] for view in tf.unstack(pairs, axis=1)
        ]

    def _trace_chunk(self, xla: bool, size: int) -> Callable:
        return tf.function(
            lambda chunk: tf.stack(self._view_features(chunk, portable=True)),
            input_signature=[tf.TensorSpec([size, *self.memory.codec.input_shape])],
            jit_compile=xla,
            autograph=False,
        )


def build(recipe: Recipe) -> SLDA:
    return SLDA(image_shape=recipe.image_shape, **frozen_settings(recipe))


def frozen_settings(recipe: Recipe) -> dict[str, Any]:
    settings: dict[str, Any] = {"max_classes": recipe.classes, "seed": recipe.seed}
    if isinstance(recipe.encoder, PatchBank):
        settings |= {"shrinkage": 0.002, "few_image_shrinkage": 1.0}
        settings |= {"mirror": True, "calibration_size": 100}
    return {"encoder": recipe.encoder, **settings}


register_method(
    "slda", Method(build, replay_batch_size=None, shrinks=False, batch_size=64, frozen=True)
)
