"""Overrides fit, evaluate and predict to check their input and keep the classifier up to date."""

import abc
import collections
import contextlib
import functools
import inspect
import itertools
from collections.abc import Callable, Iterable, Iterator, Sequence
from pathlib import Path
from typing import Any, Self

import keras
import numpy as np
import tensorflow as tf

from gps_keras.core import inputs
from gps_keras.core.batch import Batch
from gps_keras.core.buffer import ReplayBuffer
from gps_keras.core.callbacks import TaskChecks, TaskEnd, settle_monitors
from gps_keras.core.classifier_model import ClassifierModel
from gps_keras.core.draws import Draws
from gps_keras.exporters.exportable import resize
from gps_keras.utils.errors import InputError, require_count
from gps_keras.utils.hyperparameters import hyperparameters_of
from gps_keras.utils.notes import note
from gps_keras.utils.tensors import (
    add_state,
    has_gpu,
    require_supported_setup,
    size_in_bytes,
    steps_between_reads,
    without_autotune,
)


class StreamModel(ClassifierModel):
    """A classifier that learns from a stream. It follows Keras's conventions, or refuses by name.

    Each kind of learner says how it takes a step and what it keeps.
    """

    train_function: Any
    test_function: Any
    predict_function: Any
    _task_checks = TaskChecks
    _works_in_chunks = False
    """Whether it cuts each batch up for the encoder, and compiles that part of a step alone."""

    def __init__(self, *args: Any, **kwargs: Any) -> None:
        super().__init__(*args, **kwargs)
        self.steps = self.add_counter("steps")
        self.add_counter("seen_by_readout")  # Unused, but stored files number variables by place.
        self._mean_loss = keras.metrics.Mean("loss")
        self._accuracy = keras.metrics.Mean("accuracy")
        self._feed = _Feed()
        self._expects_names = False
        self._features_function: Any = None
        self._traced_for: int | None = None

    @abc.abstractmethod
    def learn(self, stream: Batch, draws: Draws) -> None:
        """Updates the weights from one stream batch, which the buffer has not seen yet."""

    @property
    @abc.abstractmethod
    def max_classes(self) -> int | None:
        """Labels must be below this, if the learner keeps something for each class."""

    @property
    @abc.abstractmethod
    def extra_state_bytes(self) -> int:
        """What the method keeps besides the stored images, one network and its optimiser."""

    @property
    @abc.abstractmethod
    def state_bytes(self) -> dict[str, int]:
        """All that the learner must keep to go on learning, by part."""

    def checkpoint_bytes(self) -> int:
        """The size of the values that `save_checkpoint` writes."""
        return sum(self.state_bytes.values()) + self.readout.kernel.numpy().nbytes

    def save_checkpoint(self, file: Path) -> None:
        """Writes what changes in learning to an HDF5 file."""
        self.save_weights(file)

    def load_checkpoint(self, file: Path) -> None:
        """Restores that, into a learner that was built alike and has its optimiser built."""
        self.load_weights(file)

    def replay_buffer(self) -> ReplayBuffer | None:
        """Where the learner stores images, if it stores any."""
        return None

    @property
    def can_relabel(self) -> bool:
        """Whether classes can be removed and joined, which no weight may then be tied to."""
        return False

    def relabel(self, mapping: np.ndarray) -> None:
        """Gives each label's stored images to `mapping[label]`, or drops them where that is -1."""
        raise NotImplementedError

    def discard(self, images: np.ndarray, labels: np.ndarray) -> None:
        """Drops whatever it has stored of these images under these labels."""

    def end_task(self) -> None:
        """Runs after the last batch of each `fit`. Call it yourself after `train_on_batch`."""

    def train_step(self, data: Any) -> dict[str, tf.Tensor]:
        """Learns from a batch that has been checked."""
        images, labels = map(tf.convert_to_tensor, data)
        images = tf.cast(tf.round(images) if images.dtype.is_floating else images, tf.uint8)
        labels = tf.reshape(tf.cast(labels, tf.int64), [-1])
        self._step(images, labels, Draws(self.seed, self.steps.value, self.padded))
        self.steps.assign_add(1)
        return {"loss": self._mean_loss.result()}

    @abc.abstractmethod
    def _step(self, images: tf.Tensor, labels: tf.Tensor, draws: Draws) -> None:
        """Takes in uint8 images, by way of `learn`."""

    def add_counter(self, name: str) -> keras.Variable:
        """A whole number that starts at 0 and is saved with the learner."""
        return add_state(self, name, (), "int64")

    def add_classes(self, names: Iterable[str]) -> list[int]:
        before, labels = len(self.class_names), super().add_classes(names)
        self._expects_names |= len(self.class_names) > before
        return labels

    def with_max_classes(self, count: int) -> Self:
        """Returns a copy with room for `count` classes, compiled alike and with all it learnt."""
        config = self.get_config()
        if self.max_classes:
            count = require_count("count", count, self.max_classes)
            for _, own in self.tunable_parts(config):
                own.update({"max_classes": count} if "max_classes" in own else {})
        copy = self.from_config(config)
        pairs = list(zip(self.weights, copy.weights, strict=True))
        if self.compiled:
            copy.compile_from_config(self.get_compile_config())
            pairs += zip(self.optimizer.variables, copy.optimizer.variables, strict=False)
        for old, new in pairs:
            value = np.array(new.numpy())
            value[tuple(map(slice, old.shape))] = old.numpy()
            new.assign(value)
        return copy

    def tunable_parts(self, config: dict[str, Any]) -> list[tuple[Any, dict[str, Any]]]:
        """Each part that may have `hyperparameters`, with its own share of `get_config()`."""
        parts = [(getattr(self, name), config[name]["config"]) for name in ("readout", "encoder")]
        return [(self, config), *parts]

    @property
    def padded(self) -> bool:
        """Whether batches keep a fixed size and mark their real rows, as XLA needs."""
        return bool(self.jit_compile)

    def suits_xla(self) -> bool:
        """Whether XLA makes the learner faster on this machine."""
        return has_gpu()

    def __call__(self, images: Any, *args: Any, **kwargs: Any) -> Any:
        if not isinstance(images, keras.KerasTensor):
            if tf.executing_eagerly():
                images = self._inference_images(images)
            with tf.init_scope():
                self.update_readout()
        return super().__call__(images, *args, **kwargs)

    def fit(
        self, x: Any = None, *args: Any, callbacks: Any = None, **kwargs: Any
    ) -> keras.callbacks.History:
        """As `keras.Model.fit`. One call is one task, and only its first epoch fills the buffer."""
        given = inspect.signature(keras.Model.fit).bind(self, x, *args, **kwargs).arguments
        del given["self"]
        callbacks = given.pop("callbacks", callbacks)
        if isinstance(callbacks, keras.callbacks.CallbackList):
            callbacks = callbacks.callbacks
        # Loggers can only see the figures of callbacks that ran before them.
        ordered = sorted(
            tf.nest.flatten(callbacks or []), key=lambda c: not hasattr(c, "adds_logs")
        )
        self._check_before_learning(given, ordered)
        if isinstance(x, tf.data.Dataset):
            given.setdefault("shuffle", False)  # Keras would warn about its own default.
        restores = any(getattr(each, "restore_best_weights", False) for each in ordered)
        end, checks = TaskEnd(not (restores or self.optimizer.use_ema)), self._task_checks()

        def begin_epoch(epoch: int, logs: Any) -> None:
            # With steps_per_epoch, the epochs are parts of one stream.
            self._feed.stores = not feed.labels or given.get("steps_per_epoch") is not None
            self.make_train_function()

        def end_epoch(epoch: int, logs: Any) -> None:
            logs |= {name: float(value) for name, value in feed.latest.items()}

        first = keras.callbacks.LambdaCallback(on_epoch_end=end_epoch)
        epochs = keras.callbacks.LambdaCallback(on_epoch_begin=begin_epoch)
        given |= {"x": without_autotune(x), "callbacks": [first, end, *ordered, epochs, checks]}
        learnt = self._label_count()
        with self._feeding(x, learning=True) as feed:
            feed.interval = steps_between_reads()
            history = super().fit(**given)
        end.finish()
        checks.warn(feed.labels)
        unnamed = isinstance(x, tf.data.Dataset) and feed.names is None
        if unnamed and self._expects_names and max(feed.labels, default=learnt) < learnt:
            note(
                "This task had only labels of earlier classes. A data set loses its class_names "
                "in map, prefetch and the like: set them again, or map its labels by add_classes."
            )
        self._expects_names = feed.names is not None
        if feed.labels and not self.stop_training:
            self.update_readout()
        for callback in ordered:
            if hasattr(callback, "on_fit_end"):
                callback.on_fit_end()
        return history

    def evaluate(self, x: Any = None, *args: Any, **kwargs: Any) -> Any:
        """As `keras.Model.evaluate`, but with no loss: the accuracy, then any compiled metrics."""
        given = inspect.signature(keras.Model.evaluate).bind(self, x, *args, **kwargs).arguments
        as_dict = given.pop("return_dict", False)
        given |= given.pop("kwargs", {})
        with self._feeding(x):
            logs = keras.Model.evaluate(**given, return_dict=True)
        return logs if as_dict else _listed(logs)

    def test_on_batch(
        self, x: Any, y: Any = None, sample_weight: Any = None, return_dict: bool = False
    ) -> Any:
        logs = super().test_on_batch(x, y, sample_weight, return_dict=True)
        return logs if return_dict else _listed(logs)

    def predict_step(self, data: Any) -> tf.Tensor:
        return self._in_halves(self.call, inputs.unpack(data)[0])

    def _features_step(self, data: Any) -> tf.Tensor:
        return self._in_halves(self._image_features, data[0])

    def _in_halves(self, function: Callable, images: tf.Tensor) -> tf.Tensor:
        if self.padded or self.readout.mirrors or self._works_in_chunks:
            return function(images)
        # Two halves run side by side, as the two views do in training. Neither may be empty.
        half = tf.shape(images)[0] // 2
        return tf.concat(
            [function(images[: tf.maximum(half, 1)])[:half], function(images[half:])], 0
        )

    def test_step(self, data: Any) -> dict[str, tf.Tensor]:
        images, labels, weights = inputs.unpack(data)
        scores = self.call(images)
        self._accuracy.update_state(tf.cast(tf.argmax(scores, 1) == labels, tf.float32), weights)
        logs: dict[str, tf.Tensor] = {}
        for group in self._compiled_metrics():
            group.update_state(labels, scores, weights)
            logs |= group.result()
        return logs | {"accuracy": self._accuracy.result()}

    @property
    def metrics(self) -> list[keras.Metric]:
        return [self._mean_loss, self._accuracy]

    def reset_metrics(self) -> None:
        for metric in (*self.metrics, *self._compiled_metrics()):
            metric.reset_state()

    def make_train_function(self, force: bool = False) -> None:
        require_supported_setup(self)
        if self.get_compile_config()["loss"] is not None:
            raise InputError("A learner has its method's own loss. Compile it with no loss.")
        if self._has_unordered_outputs and not self.steps.numpy():
            raise InputError("The encoder returns a dict. Return a list that ends on the deepest.")
        # The graph depends on these, and Keras would go on with the old one.
        traced_for = hash(
            (self._feed.stores, self.seed, repr(hyperparameters_of(self)), *self._step_settings())
        )
        if self.train_function and not force and traced_for == self._traced_for:
            return
        step = self._traced(self.train_step, tf.uint8, tf.int64)

        def learn(data: Any) -> Any:
            images, labels = self._training_batch(data)
            if first := not self._feed.labels:
                self._prepare(images)
            self._feed.labels.update(labels.tolist())
            if self._feed.names is not None and first:
                self.add_classes(self._feed.names)
            return self._feed.read(step((images, labels)))

        self.train_function, self._traced_for = self._on_iterator(learn), traced_for

    def make_test_function(self, force: bool = False) -> None:
        self.update_readout()
        if self.test_function and not force:
            return
        step = self._traced(self.test_step, tf.float32, tf.int64, tf.float32)

        def test(data: Any) -> Any:
            images, labels, weights = inputs.unpack(data)
            images = self._inference_images(images)
            weights = np.ones(len(images)) if weights is None else np.ravel(weights)
            return step((images, self._labels(labels, len(images)), weights.astype(np.float32)))

        self.test_function = self._on_iterator(test)

    def make_predict_function(self, force: bool = False) -> None:
        self.update_readout()
        if not self.predict_function or force:
            self.predict_function = self._on_images(self.predict_step)

    def features_on_batch(self, images: Any) -> np.ndarray:
        """As `predict_on_batch`, but returns the features that the classifier scores."""
        if self._features_function is None or self._features_function[0] != self.padded:
            self._features_function = self.padded, self._on_images(self._features_step)
        return self._features_function[1]([(images,)]).numpy()

    def labelled_features(
        self, batches: Iterable[Any], named_by: Any = None
    ) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """The features and labels of each batch. `named_by` may have `class_names` for those."""
        with self._feeding(named_by):
            for images, labels, _ in map(inputs.unpack, batches):
                yield self.features_on_batch(images), self._labels(labels, len(images))

    def _bytes_by_part(self, parts: dict[str, list[keras.Variable]], others: str) -> dict[str, int]:
        """Counts each weight once, under the last of `parts` that has it, or else as `others`."""
        names = {id(weight): name for name, own in parts.items() for weight in own}
        sizes = collections.Counter[str]()
        for weight in self.weights:
            is_count = weight.dtype == "int64" or len(weight.shape) == 0
            name = "labels" if is_count else names.get(id(weight), others)
            sizes[name] += size_in_bytes([weight])
        return dict(+sizes)

    def _step_settings(self) -> Sequence[Any]:
        """Whatever else the step's graph depends on."""
        return ()

    def _prepare(self, images: np.ndarray) -> None:
        """Sees each task's first batch on the host, before its step."""

    def _on_images(self, step: Callable) -> Callable:
        step = self._traced(step, tf.float32)
        return lambda batches: tf.concat(
            [step((self._inference_images(inputs.unpack(data)[0]),)) for data in batches], 0
        )

    def _check_before_learning(self, given: dict[str, Any], callbacks: list[Any]) -> None:
        if not self.compiled:
            raise InputError("You must call compile before fit.")
        if any(given.get(name) is not None for name in ("sample_weight", "class_weight")):
            raise InputError("sample_weight and class_weight are not supported in fit.")
        validation = given.get("validation_data")
        settle_monitors(callbacks, validation is not None or bool(given.get("validation_split")))
        # Arrays are checked whole, so that a bad last row does not leave a task half learnt.
        if isinstance(given["x"], np.ndarray | tf.Tensor):
            for start in range(0, max(1, len(given["x"])), 1024):
                inputs.checked_images(given["x"][start : start + 1024], self.image_shape)
            inputs.checked_labels(given.get("y"), len(given["x"]), self.max_classes)
        if isinstance(validation, tf.data.Dataset):
            validation = next(iter(validation), None)
        if isinstance(validation, tuple | list | dict):
            images, labels, _ = inputs.unpack(validation)
            inputs.checked_images(images[:1024], self.image_shape, any_size=True)
            inputs.checked_labels(labels, len(images))

    @contextlib.contextmanager
    def _feeding(self, data: Any, learning: bool = False) -> Iterator["_Feed"]:
        """Within the block, labels are numbered by the `class_names` of `data`, if it has any."""
        outer, feed = self._feed, _Feed()
        if (names := getattr(data, "class_names", None)) is not None:
            names, known = list(map(str, names)), self.class_names
            if self._names or not known or set(names) & set(known):
                feed.names, feed.numbering = names, inputs.labels_by_name(known, names)
            elif learning:
                raise InputError(
                    "This data set names its classes, and those learnt so far have only numbers. "
                    "Build the learner with class_names, or number all data sets' labels yourself."
                )
        self._feed = feed
        try:
            yield feed
        finally:
            self._feed = outer

    def _labels(self, labels: Any, count: int, limit: int | None = None) -> np.ndarray:
        if (numbering := self._feed.numbering) is not None:
            labels = numbering[inputs.checked_labels(labels, count, len(numbering))]
        return inputs.checked_labels(labels, count, limit)

    def _training_batch(self, data: Any) -> tuple[np.ndarray, np.ndarray]:
        images, labels, weights = inputs.unpack(data)
        if weights is not None:
            raise InputError("sample_weight and class_weight are not supported in fit.")
        images = inputs.checked_images(images, self.image_shape)
        pixels = images if images.dtype == np.uint8 else images.round().astype(np.uint8)
        return pixels, self._labels(labels, len(images), self.max_classes)

    def _inference_images(self, images: Any) -> tf.Tensor:
        shape, images = self.image_shape, inputs.unpack((images,))[0]
        checked = inputs.checked_images(images, shape, any_size=True)
        # A tensor stays one, so that gradients reach it.
        images = tf.cast(images if tf.is_tensor(images) else checked, tf.float32)
        return resize(tf.clip_by_value(images, 0, 255), shape, self.enlarges_bicubically)

    def _traced(self, step: Callable, images: tf.DType, *rows: tf.DType) -> Callable:
        """`step` as one graph, for batches of any length."""
        if self.run_eagerly:
            return lambda data: step(tuple(map(tf.convert_to_tensor, data)))
        shape = (None, *self.image_shape)
        specs = (tf.TensorSpec(shape, images), *(tf.TensorSpec([None], dtype) for dtype in rows))
        # TensorFlow counts a lambda's traces across all learners, and would warn of the sixth.
        return tf.function(
            functools.partial(step),
            input_signature=[specs],
            jit_compile=self.padded and not self._works_in_chunks,
            autograph=False,
        )

    def _on_iterator(self, step: Callable) -> Callable:
        def run(iterator: Iterator[Any]) -> Any:
            logs = [step(data) for data in itertools.islice(iterator, self.steps_per_execution)]
            if not logs:
                raise StopIteration
            return logs[-1]

        return run

    def _compiled_metrics(self) -> list[Any]:
        return [each for each in super().metrics if hasattr(each, "metrics")]


class _Feed:
    """What one `fit` or `evaluate` knows of its data."""

    def __init__(self) -> None:
        self.names: list[str] | None = None
        self.numbering: np.ndarray | None = None
        self.labels: set[int] = set()
        self.stores = True
        self.interval, self._steps = 1, 0
        self.latest: dict[str, tf.Tensor] = {}

    def read(self, logs: dict[str, tf.Tensor]) -> dict[str, Any]:
        """A step's logs, or recent ones. Keras reads any tensor at once, and so waits for a GPU."""
        self.latest = logs
        if self._steps % self.interval == 0:
            self._read = {name: np.asarray(value) for name, value in logs.items()}
        self._steps += 1
        return self._read


def _listed(logs: dict[str, float]) -> float | list[float]:
    others = [value for name, value in logs.items() if name != "accuracy"]
    return [logs["accuracy"], *others] if others else logs["accuracy"]
