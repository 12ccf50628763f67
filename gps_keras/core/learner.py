"""The base of every method that trains a network: its buffer, its gradients and its step."""

from collections.abc import Callable, Iterable, Sequence
from typing import Any

import keras
import numpy as np
import tensorflow as tf

from gps_keras.core.batch import Batch, Gradient
from gps_keras.core.buffer import ReplayBuffer
from gps_keras.core.calibrating import calibrate_on_exemplars
from gps_keras.core.callbacks import ReplayChecks
from gps_keras.core.confidence import Calibration
from gps_keras.core.draws import Draws
from gps_keras.core.readout import MemoryReadout, Readout
from gps_keras.core.stream_model import StreamModel
from gps_keras.encoders.backbones import Backbone
from gps_keras.encoders.names import FROM_SCRATCH, SMALL_NETWORK_BYTES, needs_rate
from gps_keras.encoders.normalization import statistics_from
from gps_keras.encoders.protocol import EncoderName, encoder_outputs, named_encoder
from gps_keras.encoders.resnet import reduced_resnet18
from gps_keras.utils.errors import InputError, require_count
from gps_keras.utils.tensors import graph_of, size_in_bytes


class Learner(StreamModel):
    """A classifier that sees each batch once. A subclass defines its step in `learn`.

    `fit` takes batches of (images, labels): full-size images with values from 0 to 255, and
    whole-number labels from 0. Calling the model gives a score per class, and the highest wins.

    Args:
        encoder: Maps float images from 0 to 1 to a vector or a map, or to a list of them with the
            deepest last. It may be a name that `load_backbone` takes. None is the reduced
            ResNet-18.
        memory: The replay buffer, which stores some of the stream's images.
        readout: The classifier, which turns the encoder's outputs into scores.
        replay_batch_size: The most images that one step replays.
        class_names: The name of each label, in order. A label without a name is named by its
            number.
        seed: Decides every random draw.
        flip: Whether images may be mirrored. Turn it off for classes that differ in handedness.

    Attributes:
        hyperparameters: Names of arguments that a subclass keeps as attributes. They are saved
            with the learner, set by `--method_args` and recorded in results.json.
        frozen: Whether the encoder never changes, so that an image's features may be kept.

    Example:
        docs/methods.md has a whole subclass.
    """

    _saved_arguments = (*StreamModel._saved_arguments, "replay_batch_size")
    _encoder_depths = 1
    _task_checks = ReplayChecks

    def __init__(
        self,
        encoder: keras.Layer | EncoderName | None,
        memory: ReplayBuffer,
        readout: Readout,
        *,
        replay_batch_size: int,
        class_names: Iterable[str] = (),
        seed: int = 0,
        flip: bool = True,
        **kwargs: Any,
    ) -> None:
        kwargs.update(class_names=class_names, seed=seed, flip=flip)
        shapes = memory.codec.image_shape, memory.codec.input_shape
        super().__init__(encoder, readout, *shapes, **kwargs)
        self.memory = memory
        memory.follow(self.seed)
        self.replay_batch_size = require_count("replay_batch_size", replay_batch_size)
        self._shadowed: int | None = None
        self._read_features = graph_of(
            lambda slots: self._view_features(self.memory.read(slots)),
            tf.TensorSpec([None], tf.int32),
        )

    def compile(self, optimizer: Any = "rmsprop", *args: Any, **kwargs: Any) -> None:
        """As `keras.Model.compile`. To train a pretrained encoder, state the optimiser's rate."""
        unstated = isinstance(optimizer, str) or getattr(optimizer, "has_default_rate", False)
        trained = self.encoder.trainable_weights if isinstance(self.encoder, Backbone) else []
        if unstated and size_in_bytes(trained) > SMALL_NETWORK_BYTES:
            raise InputError(needs_rate("the optimiser a lower learning_rate"))
        super().compile(optimizer, *args, **kwargs)

    def end_task(self) -> None:
        self.memory.end_task()

    @property
    def uses_task_ends(self) -> bool:
        hooks = type(self).end_task, type(self.memory).end_task
        return hooks != (Learner.end_task, ReplayBuffer.end_task)

    def replay(self, draws: Draws) -> Batch:
        """Draws a replay batch from the buffer, which may be empty."""
        return self.memory.sample(self.replay_batch_size, draws, self.padded)

    def encode(self, batch: Batch) -> list[tf.Tensor]:
        """One training-mode pass of the encoder, whose statistics leave out any padding."""
        with statistics_from(self.encoder, batch.mask):
            return encoder_outputs(self.encoder, batch.images, training=True)

    def differentiate(self, objective: Callable[[], tf.Tensor]) -> Gradient:
        """The gradient of a loss, with the encoder's own penalties, for each trainable weight."""
        with tf.GradientTape() as tape:
            loss = objective()
            # In float16 the optimiser scales the loss, so that small gradients survive.
            scale = self.optimizer.scale_loss(1.0)
            total = sum(self.encoder.losses, loss) * scale
        sources = [variable.value for variable in self.trainable_variables]
        values = tape.gradient(total, sources, unconnected_gradients="zero")
        gradient = Gradient(loss, list(map(tf.convert_to_tensor, values)))
        return gradient.scaled(1 / scale)._replace(loss=loss)

    def descend(self, gradient: Gradient) -> None:
        """Takes one optimiser step, and logs the loss."""
        values = gradient.scaled(self.optimizer.scale_loss(1.0)).values
        self.optimizer.apply(values, self.trainable_variables)
        self._mean_loss.update_state(gradient.loss)

    def if_rows(self, batch: Batch, action: Callable[[], Any], otherwise: Any = None) -> Any:
        """`action()` if `batch` has a real row. If not, `otherwise`, and nothing changes.

        A branch makes the host wait for a GPU. So under XLA the action always runs, and what it
        did to the weights, the optimiser and the metrics is kept or dropped.
        """
        keep = batch.has_rows()
        if not self.padded:
            return tf.cond(keep, action, lambda: otherwise)
        stored = {id(weight) for weight in self.memory.weights}
        state = [*self.weights, *self.optimizer.variables, *self.metrics_variables]
        before = [(x, tf.convert_to_tensor(x.value)) for x in state if id(x) not in stored]
        result = action()
        for variable, value in before:
            variable.assign(tf.where(keep, variable.value, value))
        if otherwise is None:
            return None
        return tf.nest.map_structure(lambda a, b: tf.where(keep, a, b), result, otherwise)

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

    @property
    def max_classes(self) -> int | None:
        return self.memory.max_classes

    @property
    def extra_state_bytes(self) -> int:
        return self.memory.extra_state_bytes

    @property
    def state_bytes(self) -> dict[str, int]:
        parts = {
            "weights": [*self.trainable_variables, *(v for x in self.layers for v in x.weights)],
            "calibration": [v for x in self.layers if x.name == "sample" for v in x.weights],
            # Beside the images, a buffer's write policy may have a network and images in floats.
            "auxiliary": self.memory.weights,
            "buffer": [v for v in self.memory.weights if v.dtype == "uint8"],
        }
        sizes = self._bytes_by_part(parts, others="teachers")
        if self.compiled:
            sizes["optimizer"] = size_in_bytes(self.optimizer.variables)
        return sizes

    def replay_buffer(self) -> ReplayBuffer | None:
        return self.memory if self.memory.slots else None

    @property
    def can_relabel(self) -> bool:
        return self.readout.fits_on_memory and self.memory.is_editable

    def relabel(self, mapping: np.ndarray) -> None:
        self.memory.relabel(mapping)
        self.task_log.forget_images()

    def discard(self, images: np.ndarray, labels: np.ndarray) -> None:
        if self.replay_buffer() and self.memory.is_editable:
            self.memory.discard(images, labels)
            self.task_log.forget_images()

    def exemplar_features(self, slots: np.ndarray) -> np.ndarray:
        """The vectors that the read-out sees for the stored images in `slots`."""
        return self._exemplar_views(slots).mean(0)

    def tunable_parts(self, config: dict[str, Any]) -> list[tuple[Any, dict[str, Any]]]:
        memory = config["memory"]["config"]
        own = [(self.memory, memory), (self.memory.codec, memory["codec"]["config"])]
        return [*super().tunable_parts(config), *own]

    def get_config(self) -> dict[str, Any]:
        return super().get_config() | {"memory": keras.saving.serialize_keras_object(self.memory)}

    def _encoder_named(self, name: EncoderName | None) -> keras.Layer:
        if name in (None, FROM_SCRATCH):
            return reduced_resnet18(self.encoder_shape, self.seed, stages=self._encoder_depths > 1)
        return named_encoder(str(name), self.encoder_shape, self.seed, outputs=self._encoder_depths)

    def _label_count(self) -> int:
        return int(self.memory.class_count.numpy())

    def _view(self, images: tf.Tensor) -> tf.Tensor:
        return self.memory.codec.view(images)

    def _step(self, images: tf.Tensor, labels: tf.Tensor, draws: Draws) -> None:
        if not self.optimizer.built:
            self.optimizer.build(self.trainable_variables)
        self._seed_random_layers()
        fields = self.learn(Batch(self.memory.codec.training_view(images), labels), draws)
        if self.padded:
            # Adds 0. XLA orders by data alone, and would copy the buffer to replay after writing.
            images += tf.cast(self._mean_loss.variables[1].value < 0, tf.uint8)
        if self._stepper.stores:
            offered = Batch(images, labels, fields=fields if self.memory.fields and fields else {})
            self._store(self._stepper.new_rows(offered), draws)

    def _store(self, batch: Batch, draws: Draws) -> None:
        self.memory.add(batch.images, batch.labels, draws, self.embed, **batch.fields)

    def _step_settings(self) -> Sequence[Any]:
        if self._shadowed not in (None, len(self.trainable_variables)):
            raise InputError(
                f"{type(self).__name__} keeps a copy of each trainable weight, so freezing or "
                "unfreezing layers is not supported once it is built. Set `trainable` before."
            )
        return self.replay_batch_size, *map(id, self.trainable_variables)

    def _fit_readout(self, classes: int) -> None:
        if not isinstance(self.readout, MemoryReadout) or not self.memory.exemplars:
            raise InputError(f"{type(self.readout).__name__} does not suit this learner or memory.")
        views, labels = self._exemplars()
        self.readout.fit(np.concatenate(views), np.tile(labels, len(views)), classes)

    def _calibrate(self, held_out: tuple[np.ndarray, np.ndarray] | None = None) -> Calibration:
        exemplars = self._exemplars() if self.memory.exemplars else None
        last_size = self.readout.features([tf.zeros(self.output_shapes[-1])]).shape[1]
        return calibrate_on_exemplars(self.readout, exemplars, last_size, held_out)

    def _exemplars(self) -> tuple[np.ndarray, np.ndarray]:
        """The features (views, exemplars, d) and the labels of all stored images."""
        # The classifier, its calibration and the report all ask, with nothing changed in between.
        fitted, slots = self._fitted(), np.arange(self.memory.exemplars)
        if fitted.exemplar_features is None:
            fitted.exemplar_features = self._exemplar_views(slots)
        return fitted.exemplar_features, self.memory.labels.numpy()[slots]

    def _exemplar_views(self, slots: np.ndarray) -> np.ndarray:
        size, slots = self.inference_batch_size, np.asarray(slots, np.int32)
        kept = self._fitted().exemplar_features
        if kept is not None and slots.max(initial=0) < kept.shape[1]:
            return kept[:, slots]
        starts = range(0, len(slots), size)
        return np.concatenate([self._read_features(slots[i : i + size]) for i in starts], 1)

    def _seed_random_layers(self) -> None:
        """Keras does not save the state of Dropout and its kin, so take it from the step."""
        weights = {id(weight) for weight in self.encoder.weights}
        draws = Draws(self.seed + 2**39, self.steps.value)
        for state in self.encoder.variables:
            if id(state) not in weights and tuple(state.shape) == (2,):
                state.assign(tf.cast(draws.integers([2], 2**30), state.dtype))
