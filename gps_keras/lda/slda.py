"""Streaming linear discriminant analysis on a frozen encoder. docs/methods.md explains it."""

import functools
import inspect
import math
import re
from collections.abc import Callable, Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any, Self

import h5py
import keras
import numpy as np
import tensorflow as tf

from gps_keras.core.batch import Batch
from gps_keras.core.buffer import DEFAULT_MAX_CLASSES
from gps_keras.core.confidence import Calibration
from gps_keras.core.draws import Draws
from gps_keras.core.readout import Readout
from gps_keras.core.recipe import Recipe
from gps_keras.core.stream_model import StreamModel
from gps_keras.encoders.interpreter import FROZEN_PRECISIONS, ConvertedEncoder
from gps_keras.encoders.names import DEFAULT_FROZEN, PATCHES
from gps_keras.encoders.normalization import all_layers
from gps_keras.encoders.patches import PatchBank
from gps_keras.encoders.protocol import EncoderName, named_encoder
from gps_keras.exporters.litert import convert
from gps_keras.lda.solution import LDA, Shrinkage
from gps_keras.lda.statistics import CalibrationSample, ClassStatistics, image_keys
from gps_keras.migrations.learners import scores_by_cosine, without_buffer, without_buffer_variables
from gps_keras.utils.errors import InputError, require_count, require_number
from gps_keras.utils.gpu_precision import true_float32
from gps_keras.utils.quiet import stderr_held_back
from gps_keras.utils.tensors import add_state, dtype_policy, has_gpu, size_in_bytes

# A CPU is fastest on few images at a time, which stay in its cache.
_CHUNK, _SMALL_IMAGE_CHUNK, _GPU_CHUNK = 4, 16, 32
_VALUES_PROBED = 256


def with_encoder_defaults(init: Callable[..., None]) -> Callable[..., None]:
    """Gives the arguments that a caller leaves out the encoder's `lda_defaults`, if it has any."""

    @functools.wraps(init)
    def initialise(self: Any, encoder: Any = None, *args: Any, **kwargs: Any) -> None:
        defaults = getattr(PatchBank if encoder == PATCHES else encoder, "lda_defaults", {})
        asked = {"flip": True} if kwargs.get("mirror") else {}
        init(self, encoder, *args, **(defaults | asked | kwargs))

    # Keras reads a constructor's arguments in a way that does not follow wrappers.
    initialise.__signature__ = inspect.signature(init)  # type: ignore[attr-defined]
    return initialise


@keras.saving.register_keras_serializable("gps_keras")
class StatisticsReadout(Readout):
    """Holds the linear classifier that the learner solves for."""


@keras.saving.register_keras_serializable("gps_keras")
class SLDA(StreamModel):
    """Keeps class means and one shared covariance of the last features (arXiv 1909.01520).

    It stores no image and takes no gradient, so the order of the stream does not matter. Classes
    have equal priors. The learner comes compiled, and freezes its encoder.

    Args:
        encoder: A name that `load_backbone` takes, "patches", or a layer as `Learner` takes it.
            None is DINOv2-small. With "patches" the defaults are `shrinkage=0.002`,
            `few_image_shrinkage=1` and `calibration_size=100`.
        image_shape: (H, W, C) of the training images.
        max_classes: Labels must be below this. `with_max_classes` makes more room.
        shrinkage: The multiple of the mean variance that is added to the covariance's diagonal,
            without which few images would give no inverse.
        few_image_shrinkage: This times min(1, d/n)² is added to `shrinkage`, for d features and
            n images.
        mirror: Whether an image's features are averaged with its mirror image's. It doubles the
            time, and harms classes that differ in handedness.
        calibration_size: Feature vectors kept to calibrate probabilities and novelty.
        class_names: A name for each label.
        seed: Decides any random features.
        precision: What the encoder computes in: "float32", "mixed_bfloat16" or "int8", which runs
            on LiteRT. The stored weights stay in float32.

    Example:
        >>> learner = SLDA(keras.layers.Flatten(), image_shape=(8, 8, 3), max_classes=10)
    """

    hyperparameters: tuple[str, ...] = (
        "shrinkage",
        "few_image_shrinkage",
        "mirror",
        "calibration_size",
    )
    frozen = keeps_only_statistics = True
    _works_in_chunks = True
    cosine = False  # Whether it scores as `CosineDiscriminant` does.

    def __init_subclass__(cls) -> None:
        super().__init_subclass__()
        # A subclass that learns in its own way may keep more, unless it says otherwise.
        if cls.learn is not SLDA.learn and "keeps_only_statistics" not in vars(cls):
            cls.keeps_only_statistics = False

    @with_encoder_defaults
    def __init__(
        self,
        encoder: keras.Layer | EncoderName | None = None,
        image_shape: Sequence[int] = (224, 224, 3),
        *,
        max_classes: int = DEFAULT_MAX_CLASSES,
        shrinkage: float = 0.1,
        few_image_shrinkage: float = 0.0,
        mirror: bool = False,
        calibration_size: int = 500,
        class_names: Iterable[str] = (),
        seed: int = 0,
        precision: str = "float32",
        **kwargs: Any,
    ) -> None:
        if precision not in FROZEN_PRECISIONS:
            raise InputError(
                f"precision must be one of {', '.join(FROZEN_PRECISIONS)}, but is {precision!r}."
            )
        readout = kwargs.pop("readout", None) or StatisticsReadout()
        kwargs.update(class_names=class_names, seed=seed)
        super().__init__(encoder, readout, image_shape, image_shape, **kwargs)
        self.shrinkage = require_number("shrinkage", shrinkage)
        self.few_image_shrinkage = require_number("few_image_shrinkage", few_image_shrinkage)
        self.precision = precision
        self.mirror = readout.mirrors = bool(mirror)
        self.calibration_size = require_count("calibration_size", calibration_size)
        self.part_sizes, self._part_weights = self._build_parts()
        self.statistics = ClassStatistics(
            require_count("max_classes", max_classes), sum(self.part_sizes)
        )
        self.sample = CalibrationSample(calibration_size, (sum(self.part_sizes),), "float16")
        self.encoder_norm = add_state(self, "encoder_norm", ())
        self._chunk_function = functools.cache(self._trace_chunk)
        self._quantised = functools.cache(lambda: ConvertedEncoder(self.features_as_litert()))
        self.encoder.trainable = False
        self.compile("sgd", jit_compile=self.suits_xla())

    @classmethod
    def from_recipe(cls, recipe: Recipe) -> Self:
        return cls(recipe.encoder, recipe.image_shape, max_classes=recipe.classes, seed=recipe.seed)

    @property
    def max_classes(self) -> int:
        return self.statistics.counts.shape[0]

    @property
    def extra_state_bytes(self) -> int:
        return size_in_bytes([*self.statistics.weights, *self.sample.weights])

    @property
    def state_bytes(self) -> dict[str, int]:
        parts = {"statistics": self.statistics.weights, "calibration": self.sample.weights}
        return self._bytes_by_part(parts, others="weights")

    @property
    def inference_batch_size(self) -> int:
        return 2 * _GPU_CHUNK

    def suits_xla(self) -> bool:
        # On a CPU, XLA doubles a transformer's speed and slows convolutions down.
        return has_gpu() or getattr(self.encoder, "is_transformer", False)

    def shrinkage_rule(self) -> Shrinkage:
        """All that the classifier needs besides the statistics."""
        sizes, weights = tuple(self.part_sizes), tuple(self._part_weights)
        return Shrinkage(self.shrinkage, self.few_image_shrinkage, sizes, weights)

    @true_float32()
    def __call__(self, *args: Any, **kwargs: Any) -> Any:
        return super().__call__(*args, **kwargs)

    def learn(self, stream: Batch, draws: Draws) -> None:
        if self._stepper.stores:
            stream = self._stepper.new_rows(stream)
            features = tf.reduce_mean(self._view_features(stream.images), 0)
            spread = self.statistics.add(features, stream.labels)
            vectors = tf.saturate_cast(features, tf.float16)
            self.sample.add(vectors, stream.labels, image_keys(stream.images))
            self._mean_loss.update_state(spread)

    def keep_only_the_encoder(self) -> None:
        """Drops all that was learnt. From now on the encoder adapts to no batch."""
        self.encoder_norm.assign(self._measure_encoder())
        self.steps.assign(max(1, self.steps.numpy()))
        self.name_classes([])
        self.task_log.clear()
        self.readout.assign(np.zeros((0, 0)), np.zeros(0), np.zeros(0, int), 0)
        self.statistics.clear()
        self.sample.assign(*(each[:0] for each in self.sample.get_weights()))
        # Keras numbers its default names, so the files would depend on what was built before.
        inner = all_layers(self.encoder)[1:]
        for part in (self.optimizer, *set(all_layers(self)).difference(inner)):
            part.name = re.sub(r"_\d+$", "", part.name)

    def save_encoder(self, file: Path) -> None:
        """Saves a learner that has learnt nothing, without the room for its statistics."""
        self.statistics.is_saved = self.sample.is_saved = False
        try:
            self.save(file)
        finally:
            self.statistics.is_saved = self.sample.is_saved = True

    @true_float32()
    def features_as_litert(self) -> bytes:
        """A LiteRT model from one image to its features. It is empty if LiteRT cannot run it."""
        one, quantize = (1, *self.image_shape), "int8" if self.precision == "int8" else None

        def features(images: tf.Tensor) -> dict[str, tf.Tensor]:
            return {"features": self._image_features(tf.reshape(images, one), portable=True)}

        image = np.random.default_rng(0).integers(0, 256, one, np.uint8)
        expected = features(tf.constant(image))["features"].numpy()
        try:
            with stderr_held_back():
                content = convert(features, self.image_shape, quantize)
            error = float(np.linalg.norm(ConvertedEncoder(content)(image) - expected))
        except Exception:  # The converter has many errors for what it cannot do.
            content, error = b"", np.inf
        if error <= (0.5 if quantize else 1e-3) * np.linalg.norm(expected):
            return content
        if quantize:
            raise InputError.of("LiteRT cannot run this encoder in int8. Leave {--precision} out.")
        return b""

    def checkpoint_bytes(self) -> int:
        return size_in_bytes(self._changing_variables())

    def save_checkpoint(self, file: Path) -> None:
        with h5py.File(file, "w") as store:
            store["cosine"] = self.cosine
            for place, variable in enumerate(self._changing_variables()):
                store[f"variables/{place}"] = variable.numpy()

    def load_checkpoint(self, file: Path) -> None:
        with h5py.File(file, "r") as store:
            values = [store[f"variables/{place}"][()] for place in range(len(store["variables"]))]
            self.cosine = scores_by_cosine(store)
        values = without_buffer_variables(values)
        for variable, value in zip(self._changing_variables(), values, strict=True):
            variable.assign(value)

    def get_config(self) -> dict[str, Any]:
        own = {"image_shape": list(self.image_shape), "max_classes": self.max_classes}
        fast = {} if self.precision == "float32" else {"precision": self.precision}
        return super().get_config() | own | fast

    @classmethod
    def from_config(cls, config: dict[str, Any], custom_objects: Any = None) -> Self:
        return super().from_config(without_buffer(config), custom_objects)

    def _unweighted_state(self) -> dict[str, np.ndarray]:
        return super()._unweighted_state() | {"cosine": np.array(self.cosine)}

    def _restore_unweighted(self, arrays: Mapping[str, np.ndarray]) -> None:
        super()._restore_unweighted(arrays)
        self.cosine = scores_by_cosine(arrays)

    def _encoder_named(self, name: EncoderName | None) -> keras.Layer:
        return named_encoder(name or DEFAULT_FROZEN, self.image_shape, self.seed)

    def _build_parts(self) -> tuple[tuple[int, ...], tuple[float, ...]]:
        """The sizes of the parts of a feature vector, and their weights if they are scaled."""
        return (self.feature_size,), ()

    def _feature_variables(self) -> list[keras.Variable]:
        return self.encoder.variables

    def _label_count(self) -> int:
        return int(np.flatnonzero(self.statistics.counts.numpy()).max(initial=-1)) + 1

    def _changing_variables(self) -> list[keras.Variable]:
        """All weights but those of a backbone, which can be loaded again."""
        fixed = {id(each) for each in self.encoder.weights if self.enlarges_bicubically}
        return [each for each in self.weights if id(each) not in fixed]

    def _checksum_values(self) -> Iterable[np.ndarray]:
        # Reading all of a backbone and a covariance would take as long as a prediction.
        yield np.append(self.statistics.counts.numpy(), self.cosine)
        for weight in self.weights:
            values = np.asarray(tf.convert_to_tensor(weight.value)).ravel()
            yield values[:: values.size // _VALUES_PROBED | 1]

    @true_float32()
    def _prepare(self, images: np.ndarray) -> None:
        if not self.steps.numpy():
            if getattr(self.encoder, "adapts_to_stream", False):
                self.encoder.adapt(images / 255)
            self.encoder_norm.assign(self._measure_encoder())

    def _step(self, images: tf.Tensor, labels: tf.Tensor, draws: Draws) -> None:
        self.learn(Batch(self._view(images), labels), draws)

    def _measure_encoder(self) -> float:
        return sum(float(np.abs(w).sum(dtype=float)) for w in self.encoder.get_weights())

    def _fit_readout(self, classes: int) -> None:
        # Not a checksum: loading DINOv2 computes some weights anew, to within rounding.
        if not math.isclose(self._measure_encoder(), self.encoder_norm.numpy(), rel_tol=1e-6):
            raise InputError(
                "The encoder's weights have changed since the statistics were gathered, and no "
                "image is kept to gather them again. Restore the weights, or start anew."
            )
        lda = self._solved()
        self.readout.assign(lda.discriminant.kernel, lda.discriminant.bias, lda.present, classes)

    def _calibrate(self) -> Calibration:
        each_alone = np.arange(len(self.sample.rows()[1]))
        return self._solved().classifier(len(self.class_names), each_alone).calibration

    def _solved(self) -> LDA:
        return LDA(
            self.shrinkage_rule(), *self.sample.rows(), self.statistics.moments(), self.cosine
        )

    def _traced(self, step: Callable, *specs: tf.TensorSpec, xla: bool = True) -> Callable:
        # TF32 would move the features too far to match those of a CPU, or of an export.
        traced = true_float32()(super()._traced(step, *specs, xla=xla))

        def converted_first(data: Any) -> Any:
            self._quantised()  # The converter does not work within a graph.
            return traced(data)

        return converted_first if self.precision == "int8" else traced

    def _view_features(self, inputs: tf.Tensor, portable: bool = False) -> Sequence[tf.Tensor]:
        """In chunks of one size: XLA compiles once, and memory does not grow with the batch."""
        if not portable and self.precision == "int8":
            pixels = tf.cast(tf.round(255 * inputs), tf.uint8)
            features = tf.numpy_function(lambda x: self._quantised()(x), [pixels], tf.float32)
            return [tf.ensure_shape(features, [None, sum(self.part_sizes)])]
        if portable or self.run_eagerly or tf.executing_eagerly():
            return super()._view_features(inputs, portable=True)
        shape, count = self.encoder_shape, tf.shape(inputs)[0]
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
        with tf.init_scope():
            source = self._in_bfloat16() if self.precision == "mixed_bfloat16" else self
        return tf.function(
            lambda chunk: tf.stack(source._view_features(chunk, portable=True)),
            input_signature=[tf.TensorSpec([size, *self.encoder_shape])],
            jit_compile=xla,
            autograph=False,
        )

    def _in_bfloat16(self) -> "SLDA":
        """A copy for speed alone, so that what is saved and exported stays in float32."""
        config = self.get_config() | {"max_classes": 1}
        config["encoder"] = _with_policy(config["encoder"], "mixed_bfloat16")
        with dtype_policy("mixed_bfloat16"):
            copy = self.from_config(config)
        for own, other in zip(self._feature_variables(), copy._feature_variables(), strict=True):
            other.assign(own)
        return copy


def _with_policy(config: Any, policy: str) -> Any:
    """A serialised layer in which each inner layer has this dtype policy."""
    if isinstance(config, list | tuple):
        return type(config)(_with_policy(each, policy) for each in config)
    if not isinstance(config, dict):
        return config
    if config.get("class_name") == "DTypePolicy":
        return config | {"config": {"name": policy}}
    return {name: _with_policy(value, policy) for name, value in config.items()}
