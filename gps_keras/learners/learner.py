"""What every learner shares: the step, the read-out, the class names and saving."""

import abc
import math
import os
from collections.abc import Callable, Iterable, Sequence
from pathlib import Path
from typing import Any, Self

import keras
import numpy as np
import tensorflow as tf

from gps_keras.batch import Batch
from gps_keras.draws import Draws
from gps_keras.errors import InputError, require_count, require_version
from gps_keras.learners.gradient import Gradient
from gps_keras.learners.stream_checks import StreamGuard
from gps_keras.learners.task_end import TaskEnd
from gps_keras.memory.reservoir import ReservoirBuffer
from gps_keras.networks.features import embedding
from gps_keras.networks.normalization import statistics_from
from gps_keras.networks.readouts import MemoryReadout, Readout
from gps_keras.networks.resnet import reduced_resnet18
from gps_keras.pipelines import without_autotune
from gps_keras.serving.classifier import Classifier, resize
from gps_keras.serving.litert import export_litert
from gps_keras.serving.saved_model import export_saved_model

FORMAT_VERSION = 1

_EXPORTERS = {"tf_saved_model": export_saved_model, "litert": export_litert}
_PIXELS_PER_INFERENCE_BATCH = 2**17


class Learner(keras.Model, abc.ABC):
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
    """

    def __init__(
        self,
        encoder: keras.Layer | None,
        memory: ReservoirBuffer,
        readout: Readout,
        *,
        replay_batch_size: int,
        class_names: Iterable[str] = (),
        seed: int = 0,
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
        self.seed = require_count("seed", seed, 0)
        self._names = tuple(map(str, class_names))
        if len(set(self._names)) < len(self._names):
            raise InputError("class_names must differ from each other.")

        outputs = tf.nest.flatten(encoder(keras.Input(memory.codec.input_shape)))
        self.output_shapes = tuple((1, *output.shape[1:]) for output in outputs)
        self.feature_size = self.output_shapes[-1][-1]
        self.steps = self.add_counter("steps")
        self._seen_by_readout = self.add_counter("seen_by_readout")
        self._mean_loss = keras.metrics.Mean("loss")
        self._accuracy = keras.metrics.Mean("accuracy")
        self._guard = StreamGuard(memory.codec.image_shape)
        self._exemplar_features = tf.function(
            lambda slots: self._readout_features(self.memory.read(slots)),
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
        images, labels = self._guard.unpack(data)
        if not self.optimizer.built:
            self.optimizer.build(self.trainable_variables)

        def step() -> None:
            draws = Draws(self.seed, self.steps.value)
            pixels = tf.cast(tf.round(images) if images.dtype.is_floating else images, tf.uint8)
            self.learn(Batch(self.memory.codec.training_view(pixels), labels), draws)
            self.memory.add(pixels, labels, draws, self.embed)
            self.steps.assign_add(1)

        accepted = self._guard.accepts(images, labels, self.max_classes)
        tf.cond(accepted, step, lambda: None)
        return {"loss": tf.where(accepted, self._mean_loss.result(), math.nan)}

    def replay(self, draws: Draws) -> Batch:
        """Draws a replay batch from the memory, which may be empty."""
        return self.memory.sample(self.replay_batch_size, draws, self.padded)

    def encode(self, batch: Batch) -> list[tf.Tensor]:
        """One training-mode pass of the encoder, whose statistics leave out any padding."""
        with statistics_from(self.encoder, batch.mask):
            return self._outputs(batch.images, training=True)

    def embed(self, inputs: tf.Tensor) -> tf.Tensor:
        """The encoder's deepest features (N, d) in inference mode, for choosing among images."""
        return embedding(self._outputs(inputs)[-1])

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
        return self.add_weight(
            name=name, shape=(), dtype="int64", initializer="zeros", trainable=False
        )

    def add_shadows(self, name: str) -> list[keras.Variable]:
        """A saved variable of zeros for each trainable weight that exists so far."""
        return [
            self.add_weight(name=f"{name}_{i}", shape=v.shape, initializer="zeros", trainable=False)
            for i, v in enumerate(self.trainable_variables)
        ]

    def as_if(self, weights: Sequence[tf.Tensor]) -> keras.StatelessScope:
        """A block in which the trainable weights have these values, and no variable changes."""
        return keras.StatelessScope(list(zip(self.trainable_variables, weights, strict=True)))

    def call(self, images: tf.Tensor) -> tf.Tensor:
        return self.readout(self._features(images))

    def predict_step(self, data: Any) -> tf.Tensor:
        images, _, _ = keras.utils.unpack_x_y_sample_weight(data)
        if self.padded or self.readout.mirrors:
            return self(images)
        # Two halves run side by side, as the two views do in training. Neither may be empty.
        half = tf.shape(images)[0] // 2
        return tf.concat([self(images[: tf.maximum(half, 1)])[:half], self(images[half:])], 0)

    def test_step(self, data: Any) -> dict[str, tf.Tensor]:
        images, labels, _ = keras.utils.unpack_x_y_sample_weight(data)
        labels = tf.reshape(tf.cast(labels, tf.int64), [-1])
        self._accuracy.update_state(tf.cast(tf.argmax(self(images), 1) == labels, tf.float32))
        return {"accuracy": self._accuracy.result()}

    @property
    def metrics(self) -> list[keras.Metric]:
        return [self._mean_loss, self._accuracy]

    @property
    def max_classes(self) -> int | None:
        """Labels must be below this, if the learner keeps something for each class."""
        return self.memory.max_classes

    @property
    def extra_state_bytes(self) -> int:
        """What the method keeps besides the stored images, one network and its optimiser."""
        return self.memory.extra_state_bytes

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
        labels = {name: label for label, name in enumerate(self.class_names)}
        wanted = [labels.setdefault(str(name), len(labels)) for name in names]
        self._names = tuple(labels)
        return wanted

    def with_max_classes(self, count: int) -> Self:
        """A copy with room for `count` classes, compiled alike and with all that was learnt."""
        config = self.get_config()
        if self.max_classes:
            count = require_count("count", count, self.max_classes)
            for part in (config, config["memory"]["config"]):
                if "max_classes" in part:
                    part["max_classes"] = count
        copy = self.from_config(config)
        pairs = list(zip(self.weights, copy.weights, strict=True))
        if self.compiled:
            copy.compile_from_config(self.get_compile_config())
            pairs += zip(self.optimizer.variables, copy.optimizer.variables, strict=False)
        for old, new in pairs:
            value = np.array(new.numpy())
            value[tuple(map(slice, old.shape))] = old.numpy()
            new.assign(value)
        copy._seen_by_readout.assign(0)
        return copy

    def update_readout(self) -> None:
        """Fits the read-out, unless nothing was learnt since it was last fitted."""
        seen, classes = self.memory.seen.numpy(), len(self.class_names)
        if seen == 0:
            raise InputError("This learner has seen no images yet. Call fit first.")
        if self._seen_by_readout.numpy() == seen and len(self.readout.bias.numpy()) == classes:
            return
        self._fit_readout(classes)
        self._seen_by_readout.assign(seen)

    def exemplar_features(self, slots: np.ndarray) -> np.ndarray:
        """The vectors that the read-out sees for the stored images in `slots`."""
        return self._features_by_view(slots).mean(0)

    def fit(
        self, x: Any = None, *args: Any, callbacks: Any = None, **kwargs: Any
    ) -> keras.callbacks.History:
        """As `keras.Model.fit`. One call is one task, and leaves the read-out fitted."""
        if isinstance(callbacks, keras.callbacks.CallbackList):
            callbacks = callbacks.callbacks
        if isinstance(x, tf.data.Dataset):
            kwargs.setdefault("shuffle", False)  # Keras would warn about its own default.
        # Loggers can only see the figures of callbacks that ran before them.
        ordered = sorted(
            tf.nest.flatten(callbacks or []), key=lambda c: not hasattr(c, "adds_logs")
        )
        history = super().fit(
            without_autotune(x), *args, callbacks=[self._guard, TaskEnd(), *ordered], **kwargs
        )
        if self.memory.seen.numpy():
            self.update_readout()
        return history

    def evaluate(self, *args: Any, **kwargs: Any) -> Any:
        self.update_readout()
        return super().evaluate(*args, **kwargs)

    def predict(self, *args: Any, **kwargs: Any) -> np.ndarray:
        self.update_readout()
        return super().predict(*args, **kwargs)

    def export(
        self, filepath: str | os.PathLike[str], format: str = "tf_saved_model", verbose: Any = None
    ) -> None:
        """Writes the classifier alone, with no stored images, as "tf_saved_model" or "litert"."""
        if format not in _EXPORTERS:
            raise InputError(f"format must be one of {', '.join(_EXPORTERS)}, but is {format!r}.")
        self.update_readout()
        kernel, bias = self.readout.kernel.numpy(), self.readout.bias.numpy()
        classifier = Classifier(
            scores=lambda images: self._features(images) @ kernel + bias,
            variables=[variable.value for variable in self.encoder.variables],
            class_names=self.class_names,
            image_shape=self.memory.codec.image_shape,
        )
        _EXPORTERS[format](classifier, Path(filepath))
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
        }

    @classmethod
    def from_config(cls, config: dict[str, Any], custom_objects: Any = None) -> Self:
        config = dict(config)
        require_version("The saved learner", config.pop("format_version", None), FORMAT_VERSION)
        for part in ("encoder", "memory", "readout"):
            config[part] = keras.saving.deserialize_keras_object(config[part], custom_objects)
        return cls(**config)

    def _fit_readout(self, classes: int) -> None:
        if not isinstance(self.readout, MemoryReadout) or not self.memory.exemplars:
            raise InputError(f"{type(self.readout).__name__} does not suit this learner or memory.")
        slots = np.arange(self.memory.exemplars)
        views = self._features_by_view(slots)
        labels = np.tile(self.memory.labels.numpy()[slots], len(views))
        self.readout.fit(views.reshape(len(labels), -1), labels, classes)

    def _features_by_view(self, slots: np.ndarray) -> np.ndarray:
        size, slots = self.inference_batch_size, np.asarray(slots, np.int32)
        starts = range(0, len(slots), size)
        return np.concatenate([self._exemplar_features(slots[i : i + size]) for i in starts], 1)

    def _features(self, images: tf.Tensor) -> tf.Tensor:
        codec = self.memory.codec
        views = self._readout_features(codec.view(resize(images, codec.image_shape)))
        return sum(views[1:], views[0]) / len(views)

    def _readout_features(self, inputs: tf.Tensor) -> Sequence[tf.Tensor]:
        views = [inputs, tf.reverse(inputs, [2])] if self.readout.mirrors else [inputs]
        return [self.readout.features(self._outputs(view)) for view in views]

    def _outputs(self, inputs: tf.Tensor, training: bool = False) -> list[tf.Tensor]:
        outputs = tf.nest.flatten(self.encoder(inputs, training=training))
        return [tf.cast(output, tf.float32) for output in outputs]
