"""The base model: one step of learning, and what a subclass builds its own from."""

import abc
import os
import types
import warnings
from collections.abc import Callable, Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any, Self

import keras
import numpy as np
import tensorflow as tf

from gps_keras.learners import classifying
from gps_keras.learners.calibrating import calibrate_on_memory
from gps_keras.learners.copies import grown
from gps_keras.learners.state import state_bytes
from gps_keras.learners.stream_model import StreamModel
from gps_keras.memory.reservoir import ReservoirBuffer
from gps_keras.networks.backbones import Backbone
from gps_keras.networks.classifiers import Readout
from gps_keras.networks.confidence import Calibration
from gps_keras.networks.heads import embedding
from gps_keras.networks.normalization import statistics_from
from gps_keras.networks.resnet import reduced_resnet18
from gps_keras.serving.classifier import two_or_more
from gps_keras.utils.draws import Draws
from gps_keras.utils.errors import InputError, require_count, require_version
from gps_keras.utils.hyperparameters import hyperparameters_of
from gps_keras.utils.tensors import Batch, Gradient, add_state

FORMAT_VERSION = 2

_PIXELS_PER_INFERENCE_BATCH = 2**17


class Learner(StreamModel, abc.ABC):
    """A classifier that sees each batch once. A subclass says how it `learn`s from one.

    `fit` takes batches of (images, labels): full-size images with values from 0 to 255, and
    whole-number labels from 0. Calling the model gives a score for each class, highest best.

    Args:
        encoder: Maps float images from 0 to 1 to a vector or a map, or to a list of them that
            ends on the deepest. None is the reduced ResNet-18.
        memory: Where exemplars are kept.
        readout: Turns the encoder's outputs into scores.
        replay_batch_size: The most replay images in a step.
        class_names: A name for each label. A label past the end is named by its number.
        seed: Decides every random draw.
        flip: False uses no mirror image anywhere, for classes that differ in handedness.

    Attributes:
        hyperparameters: Names of arguments that a subclass keeps as attributes. They are saved
            with the learner, set by `--method_args` and recorded in results.json.
        frozen: Whether the encoder never changes, so that an image's features may be kept.

    Example:
        docs/new_method.md has a whole subclass.
    """

    hyperparameters: tuple[str, ...] = ()
    frozen = False

    def __init__(
        self,
        encoder: keras.Layer | None,
        memory: ReservoirBuffer,
        readout: Readout,
        *,
        replay_batch_size: int,
        class_names: Iterable[str] = (),
        seed: int = 0,
        flip: bool = True,
        **kwargs: Any,
    ) -> None:
        # Under mixed precision only the encoder computes in 16 bits.
        super().__init__(**{**kwargs, "autocast": False})
        if encoder is None:
            encoder = reduced_resnet18(memory.codec.input_shape, seed)
        self.encoder = encoder
        self.memory = memory
        self.readout = readout
        self.replay_batch_size = require_count("replay_batch_size", replay_batch_size)
        self.flip = flip
        self.seed = require_count("seed", seed, 0)
        self._names = tuple(map(str, class_names))
        if len(set(self._names)) < len(self._names):
            raise InputError("class_names must differ from each other.")

        outputs = encoder(keras.Input(memory.codec.input_shape))
        self._has_unordered_outputs = isinstance(outputs, Mapping) and len(outputs) > 1
        outputs = tf.nest.flatten(outputs)
        first = [
            layer
            for layer in getattr(encoder, "layers", [])
            if not isinstance(layer, keras.layers.InputLayer)
        ][:1]
        if any(isinstance(x, keras.layers.Rescaling) and np.max(x.scale) < 0.01 for x in first):
            warnings.warn(
                "The encoder begins by scaling images down, but it gets values from 0 to 1 "
                "already. Put keras.layers.Rescaling(255) before it.",
                stacklevel=3,
            )
        self.output_shapes = tuple((1, *output.shape[1:]) for output in outputs)
        self.feature_size = self.output_shapes[-1][-1]
        self.steps = self.add_counter("steps")
        self.add_counter("seen_by_readout")  # Unused, but stored files number variables by place.
        self._shadowed: int | None = None
        self._calibrated: Any = None
        self._exemplar_cache = types.SimpleNamespace(sources=None)
        # One trace of the encoder serves each view, in testing, fitting and exporting.
        self._traced_vectors = tf.function(
            lambda inputs: self._feature_vectors(inputs),
            input_signature=[tf.TensorSpec([None, *memory.codec.input_shape])],
            autograph=False,
        )
        self._read_features = tf.function(
            lambda slots: self._view_features(self.memory.read(slots)),
            input_signature=[tf.TensorSpec([None], tf.int32)],
            autograph=False,
        )
        self.built = True

    @abc.abstractmethod
    def learn(self, stream: Batch, draws: Draws) -> None:
        """Updates the weights from one stream batch, which the memory has not seen yet."""

    def end_task(self) -> None:
        """Runs after the last batch of each `fit`. Call it yourself after `train_on_batch`."""
        self.memory.end_task()

    def train_step(self, data: Any) -> dict[str, tf.Tensor]:
        """Learns from a batch that has been checked, and offers it to the memory."""
        images, labels = map(tf.convert_to_tensor, data)
        images = tf.cast(tf.round(images) if images.dtype.is_floating else images, tf.uint8)
        labels = tf.reshape(tf.cast(labels, tf.int64), [-1])
        if not self.optimizer.built:
            self.optimizer.build(self.trainable_variables)
        draws = Draws(self.seed, self.steps.value, self.padded)
        self._seed_random_layers()
        self.learn(Batch(self.memory.codec.training_view(images), labels), draws)
        if self.padded:
            # Adds 0. XLA orders by data alone, and would copy the buffer to replay after writing.
            images += tf.cast(self._mean_loss.variables[1].value < 0, tf.uint8)
        if self._feed.stores:
            self.memory.add(images, labels, draws, self.embed)
        self.steps.assign_add(1)
        return {"loss": self._mean_loss.result()}

    def replay(self, draws: Draws) -> Batch:
        """Draws a replay batch from the memory, which may be empty."""
        return self.memory.sample(self.replay_batch_size, draws, self.padded)

    def encode(self, batch: Batch) -> list[tf.Tensor]:
        """One training-mode pass of the encoder, whose statistics leave out any padding."""
        with statistics_from(self.encoder, batch.mask):
            return classifying.encoder_outputs(self.encoder, batch.images, training=True)

    def embed(self, inputs: tf.Tensor) -> tf.Tensor:
        """The encoder's deepest features (N, d) in inference mode, for choosing among images."""
        return embedding(classifying.encoder_outputs(self.encoder, inputs, training=False)[-1])

    def differentiate(self, objective: Callable[[], tf.Tensor]) -> Gradient:
        """The gradient of a loss, with the encoder's own penalties, for each trainable weight."""
        with tf.GradientTape() as tape:
            loss = objective()
            # In float16 the optimiser scales the loss, so that small gradients survive.
            scale = self.optimizer.scale_loss(1.0)
            total = sum(self.encoder.losses, loss) * scale
        sources = [variable.value for variable in self.trainable_variables]
        values = tape.gradient(total, sources, unconnected_gradients="zero")
        return Gradient(loss, list(map(tf.convert_to_tensor, values))).scaled(1 / scale)

    def descend(self, gradient: Gradient) -> None:
        """Takes one optimiser step, and logs the loss."""
        values = gradient.scaled(self.optimizer.scale_loss(1.0)).values
        self.optimizer.apply(values, self.trainable_variables)
        self._mean_loss.update_state(gradient.loss)

    def add_counter(self, name: str) -> keras.Variable:
        """A whole number that starts at 0 and is saved with the learner."""
        return add_state(self, name, (), "int64")

    def add_shadows(self, name: str) -> list[keras.Variable]:
        """A saved variable of zeros for each trainable weight that exists so far."""
        self._shadowed = len(self.trainable_variables)
        return [
            self.add_weight(name=f"{name}_{i}", shape=v.shape, initializer="zeros", trainable=False)
            for i, v in enumerate(self.trainable_variables)
        ]

    def as_if(self, weights: Sequence[tf.Tensor]) -> keras.StatelessScope:
        """A block in which the trainable weights have these values, and no variable changes."""
        return keras.StatelessScope(list(zip(self.trainable_variables, weights, strict=True)))

    def call(self, images: tf.Tensor) -> tf.Tensor:
        return self.readout(classifying.image_features(self, images))

    @property
    def max_classes(self) -> int | None:
        """Labels must be below this, if the learner keeps something for each class."""
        return self.memory.max_classes

    @property
    def extra_state_bytes(self) -> int:
        """What the method keeps besides the stored images, one network and its optimiser."""
        return self.memory.extra_state_bytes

    @property
    def state_bytes(self) -> dict[str, int]:
        """All that the learner must keep to go on learning, by part."""
        return state_bytes(self)

    @property
    def enlarges_bicubically(self) -> bool:
        """A pretrained network makes less of small images that were enlarged bilinearly."""
        return isinstance(self.encoder, Backbone)

    @property
    def padded(self) -> bool:
        """Whether batches keep a fixed size and mark their real rows, as XLA needs."""
        return bool(self.jit_compile)

    @property
    def inference_batch_size(self) -> int:
        # By the full size: a batch is in memory at that size before it is shrunk.
        height, width, _ = self.memory.codec.image_shape
        return max(4, _PIXELS_PER_INFERENCE_BATCH // (height * width))

    @property
    def class_names(self) -> list[str]:
        """The name of each column of the scores."""
        names = dict.fromkeys(self._names)
        for label in range(len(names), int(self.memory.class_count.numpy())):
            name = str(label)
            while name in names:
                name += "_"
            names[name] = None
        return list(names)

    def add_classes(self, names: Iterable[str]) -> list[int]:
        """Returns a label for each name: the one it has, or else the next free one."""
        if isinstance(names, str):
            raise InputError(f"add_classes takes a list of names, as in [{names!r}].")
        labels = {name: label for label, name in enumerate(self.class_names)}
        wanted = [labels.setdefault(str(name), len(labels)) for name in names]
        self._expects_names |= len(labels) > len(self.class_names)
        self._names = tuple(labels)
        return wanted

    def with_max_classes(self, count: int) -> Self:
        """Returns a copy with room for `count` classes, compiled alike and with all it learnt."""
        return grown(self, count)

    def update_readout(self) -> None:
        """Fits the classifier, unless it matches the weights and the memory as they are now."""
        classifying.refresh(self)

    def exemplar_features(self, slots: np.ndarray) -> np.ndarray:
        """The vectors that the read-out sees for the stored images in `slots`."""
        return classifying.stored_features(self, slots).mean(0)

    def export(
        self,
        filepath: str | os.PathLike[str],
        format: str = "tf_saved_model",
        verbose: Any = None,
        quantize: str | None = None,
    ) -> None:
        """Writes the classifier alone, with no stored images.

        Args:
            filepath: A folder for "tf_saved_model", or a file for "litert".
            format: One of those two.
            verbose: Whether to say so.
            quantize: For LiteRT, "float16" or "int8": the type to store the weights in.
        """
        classifying.export_learner(self, Path(filepath), format, quantize)
        if verbose:
            print(f"Exported to {filepath}")

    def get_config(self) -> dict[str, Any]:
        return {
            "format_version": FORMAT_VERSION,
            "name": self.name,
            "dtype": self.dtype_policy.name,
            "encoder": keras.saving.serialize_keras_object(self.encoder),
            "memory": keras.saving.serialize_keras_object(self.memory),
            "readout": keras.saving.serialize_keras_object(self.readout),
            "replay_batch_size": self.replay_batch_size,
            "class_names": list(self._names),
            "seed": self.seed,
            **({} if self.flip else {"flip": False}),
            **hyperparameters_of(self),
        }

    @classmethod
    def from_config(cls, config: dict[str, Any], custom_objects: Any = None) -> Self:
        config = dict(config)
        require_version("The saved learner", config.pop("format_version", None), FORMAT_VERSION)
        for part in ("encoder", "memory", "readout"):
            if isinstance(config[part], dict):
                config[part] = keras.saving.deserialize_keras_object(config[part], custom_objects)
        return cls(**config)

    def _calibration(self) -> Calibration:
        self.update_readout()
        if self._calibrated is None or self._calibrated[0] != self.readout.fitted_to:
            self._calibrated = self.readout.fitted_to, self._calibrate()
        return self._calibrated[1]

    _fit_readout = classifying.fit_on_memory

    def _calibrate(self) -> Calibration:
        return calibrate_on_memory(self)

    def _view_features(self, inputs: tf.Tensor, portable: bool = False) -> Sequence[tf.Tensor]:
        """The features of network inputs, then those of their mirror images if these are used."""
        if not portable:
            views = self._view_features(two_or_more(inputs), portable=True)
            return [view[: tf.shape(inputs)[0]] for view in views]
        mirrored = [tf.reverse(inputs, [2])] if self.readout.mirrors and self.flip else []
        direct = self.frozen or tf.executing_eagerly()
        vectors = self._feature_vectors if direct else self._traced_vectors
        return [vectors(view) for view in (inputs, *mirrored)]

    def _feature_vectors(self, inputs: tf.Tensor) -> tf.Tensor:
        return self.readout.features(classifying.encoder_outputs(self.encoder, inputs, False))

    def _feature_variables(self) -> list[keras.Variable]:
        return self.encoder.variables

    def _prepare(self, images: np.ndarray) -> None:
        """Sees each stream batch on the host, before its step."""

    def _check_trainable(self, trainable: Sequence[int]) -> None:
        if self._shadowed not in (None, len(trainable)):
            raise InputError(
                f"{type(self).__name__} keeps a copy of each trainable weight, so freezing or "
                "unfreezing layers is not supported once it is built. Set `trainable` before."
            )
        if self._has_unordered_outputs and not self.steps.numpy():
            raise InputError("The encoder returns a dict. Return a list that ends on the deepest.")

    def _seed_random_layers(self) -> None:
        """Keras does not save the state of Dropout and its kin, so take it from the step."""
        weights = {id(weight) for weight in self.encoder.weights}
        draws = Draws(self.seed + 2**39, self.steps.value)
        for state in self.encoder.variables:
            if id(state) not in weights and tuple(state.shape) == (2,):
                state.assign(tf.cast(draws.integers([2], 2**30), state.dtype))
