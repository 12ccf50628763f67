"""The base model: one step of learning, and what a subclass builds its own from."""

import abc
import math
import os
from collections.abc import Callable, Iterable, Sequence
from pathlib import Path
from typing import Any, Self

import keras
import numpy as np
import tensorflow as tf

from gps_keras.learners import classifying
from gps_keras.learners.callbacks import StreamGuard, TaskEnd
from gps_keras.learners.copies import grown
from gps_keras.memory.reservoir import ReservoirBuffer
from gps_keras.networks.classifiers import Readout
from gps_keras.networks.heads import embedding
from gps_keras.networks.normalization import statistics_from
from gps_keras.networks.resnet import reduced_resnet18
from gps_keras.utils.draws import Draws
from gps_keras.utils.errors import InputError, require_count, require_version
from gps_keras.utils.hyperparameters import hyperparameters_of
from gps_keras.utils.tensors import Batch, Gradient, without_autotune

FORMAT_VERSION = 2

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

    Attributes:
        hyperparameters: Names of arguments that a subclass keeps as attributes. They are saved
            with the learner, set by `--method_args` and recorded in results.json.

    Example:
        docs/new_method.md has a whole subclass.
    """

    hyperparameters: tuple[str, ...] = ()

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
        self._read_features = tf.function(
            lambda slots: classifying.view_features(self, self.memory.read(slots)),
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
        return self.readout(classifying.image_features(self, images))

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
        """Returns a copy with room for `count` classes, compiled alike and with all it learnt."""
        return grown(self, count)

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
        return classifying.stored_features(self, slots).mean(0)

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
        classifying.export_learner(self, Path(filepath), format)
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

    _fit_readout = classifying.fit_on_memory
