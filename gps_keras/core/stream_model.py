"""Overrides fit to check its input and to count each image and each task once."""

import abc
import collections
import inspect
import json
import math
from collections.abc import Iterable, Iterator, Mapping, MutableMapping, Sequence
from pathlib import Path
from typing import Any, Self

import keras
import numpy as np
import tensorflow as tf

from gps_keras.core import inputs
from gps_keras.core.batch import Batch
from gps_keras.core.buffer import ReplayBuffer
from gps_keras.core.callbacks import TaskChecks, settle_monitors
from gps_keras.core.draws import Draws
from gps_keras.core.feed import Feed, ShuffledArrays
from gps_keras.core.predicting_model import PredictingModel
from gps_keras.core.stepping import Stepper
from gps_keras.core.task_log import Task, length_of
from gps_keras.utils.errors import InputError, require_count
from gps_keras.utils.hyperparameters import hyperparameters_of
from gps_keras.utils.stored_state import ArrayState, json_array, split_store
from gps_keras.utils.tensors import (
    add_state,
    require_supported_setup,
    size_in_bytes,
    steps_between_reads,
    without_autotune,
)


class StreamModel(PredictingModel):
    """A classifier that learns from a stream. It follows Keras's conventions, or refuses by name.

    Each kind of learner says how it takes a step and what it keeps.
    """

    train_function: Any
    _task_checks = TaskChecks

    def __init__(self, *args: Any, **kwargs: Any) -> None:
        super().__init__(*args, **kwargs)
        self.steps = self.add_counter("steps")
        self.add_counter("seen_by_readout")  # Unused, but stored files number variables by place.
        self._mean_loss = keras.metrics.Mean("loss")
        self._stepper = Stepper()
        self._for_tf_checkpoints = ArrayState(self._unweighted_state, self._restore_unweighted)
        self._traced_for: int | None = None

    @abc.abstractmethod
    def learn(self, stream: Batch, draws: Draws) -> Mapping[str, tf.Tensor] | None:
        """Updates the weights from one stream batch, which the buffer has not seen yet.

        If the buffer has `fields`, it returns their values for the batch.
        """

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
        """Runs once after each task's last batch. Call it yourself after `train_on_batch`."""

    @property
    def uses_task_ends(self) -> bool:
        """Whether `end_task` does anything, so that the method needs to know where tasks end."""
        return type(self).end_task is not StreamModel.end_task

    def train_step(self, data: Any) -> dict[str, tf.Tensor]:
        """Learns from a batch. Within a graph of your own, its values go unchecked."""
        batch = inputs.training_batch(data, self.image_shape, self.max_classes)
        images, labels = map(tf.convert_to_tensor, batch)
        self._step(images, labels, Draws(self.seed, self.steps.value, self.padded))
        self.steps.assign_add(1)
        logs: dict[str, tf.Tensor] = {}
        for metric in (self._mean_loss, *self._own_metrics()):
            result = metric.result()
            logs |= result if isinstance(result, dict) else {metric.name: result}
        return logs

    @abc.abstractmethod
    def _step(self, images: tf.Tensor, labels: tf.Tensor, draws: Draws) -> None:
        """Takes in uint8 images, by way of `learn`."""

    def add_counter(self, name: str) -> keras.Variable:
        """A whole number that starts at 0 and is saved with the learner."""
        return add_state(self, name, (), "int64")

    def add_classes(self, names: Iterable[str]) -> list[int]:
        self.task_log.is_named_by_data = False  # Its caller numbers the labels from now on.
        return super().add_classes(names)

    def name_classes(self, names: Iterable[str]) -> None:
        self.task_log.is_named_by_data = False
        super().name_classes(names)

    def save(self, filepath: Any, *args: Any, **kwargs: Any) -> None:
        if str(filepath).endswith((".h5", ".hdf5")):
            raise InputError(
                "Keras's old .h5 format cannot hold a learner. Save to a .keras file, or call "
                "save_weights with a .weights.h5 file."
            )
        super().save(filepath, *args, **kwargs)

    def compile_from_config(self, config: dict[str, Any]) -> None:
        # Keras does this itself only for a model that leaves `compile` alone.
        PredictingModel.compile(self, **keras.saving.deserialize_keras_object(config))
        self.optimizer.build(self.trainable_variables)

    def save_own_variables(self, store: MutableMapping[str, Any]) -> None:
        super().save_own_variables(store)
        for name, array in self._unweighted_state().items():
            store[name] = array

    def load_own_variables(self, store: Mapping[str, Any]) -> None:
        weights, others = split_store(store)
        super().load_own_variables(weights)
        self._restore_unweighted(others)

    def with_max_classes(self, count: int) -> Self:
        """Returns a copy with room for `count` classes, compiled alike and with all it learnt."""
        config = self.get_config()
        if self.max_classes:
            count = require_count("count", count, self.max_classes)
            for _, own in self.tunable_parts(config):
                own.update({"max_classes": count} if "max_classes" in own else {})
                if own.get("fields", {}).get("logits") == [self.max_classes]:
                    own["fields"]["logits"] = [count]
        copy = self.from_config(config)
        pairs = list(zip(self.weights, copy.weights, strict=True))
        if self.compiled:
            copy.compile_from_config(self.get_compile_config())
            pairs += zip(self.optimizer.variables, copy.optimizer.variables, strict=False)
        for old, new in pairs:
            value = np.array(new.numpy())
            value[tuple(map(slice, old.shape))] = old.numpy()
            new.assign(value)
        copy._restore_unweighted(self._unweighted_state())
        return copy

    def tunable_parts(self, config: dict[str, Any]) -> list[tuple[Any, dict[str, Any]]]:
        """Each part that may have `hyperparameters`, with its own share of `get_config()`."""
        parts = [(getattr(self, name), config[name]["config"]) for name in ("readout", "encoder")]
        return [(self, config), *parts]

    def fit(
        self, x: Any = None, *args: Any, callbacks: Any = None, all_new: bool = False, **kwargs: Any
    ) -> keras.callbacks.History:
        """As `keras.Model.fit`. One call is one task, unless it resumes or repeats the last one.

        An image is offered to the buffer once, however often it comes with the same label. With
        `all_new` no image is compared with earlier ones, and only an unfinished task goes on.
        """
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
        restores = any(getattr(each, "restore_best_weights", False) for each in ordered)
        # With steps_per_epoch, the epochs are parts of one stream.
        pass_steps = given.get("steps_per_epoch") and (max(length_of(x), 0) or math.inf)
        task = Task(self.task_log, x, pass_steps, all_new, not (restores or self.optimizer.use_ema))
        feed = Feed(x, task, ShuffledArrays.of(given, self.seed), steps_between_reads())
        if isinstance(x, tf.data.Dataset):
            given.setdefault("shuffle", False)  # Keras would warn about its own default.
            given["x"] = without_autotune(x)
        checks = self._task_checks()
        # A callback may have frozen a layer, or changed a hyperparameter.
        again = keras.callbacks.LambdaCallback(on_epoch_begin=lambda *_: self.make_train_function())
        # Keras would start every later task at the epoch that BackupAndRestore once found.
        self._initial_epoch = None
        with self._feeding(feed):
            history = super().fit(**given, callbacks=[task, feed.logs, *ordered, again, checks])
        task.finish()
        checks.warn(feed.labels)
        if feed.labels and not self.stop_training:
            self.update_readout()
        for callback in ordered:
            if hasattr(callback, "on_fit_end"):
                callback.on_fit_end()
        return history

    @property
    def metrics(self) -> list[keras.Metric]:
        return [self._mean_loss, self._accuracy, *self._own_metrics()]

    @property
    def has_loss(self) -> bool:
        """Whether any step has computed a loss since the metrics were reset."""
        return bool(self._mean_loss.variables[1].numpy())

    def reset_metrics(self) -> None:
        for metric in (*self.metrics, *self._compiled_metrics()):
            metric.reset_state()

    def make_train_function(self, force: bool = False) -> None:
        require_supported_setup(self)
        if self.get_compile_config()["loss"] is not None:
            raise InputError("A learner has its method's own loss. Compile it with no loss.")
        if self._has_unordered_outputs and not self.steps.numpy():
            raise InputError("The encoder returns a dict. Return a list that ends on the deepest.")
        self.task_log.rewind(int(self.steps.numpy()))
        # The graph depends on these, and Keras would go on with the old one.
        traced_for = hash((self.seed, repr(hyperparameters_of(self)), *self._step_settings()))
        if not self.train_function or force or traced_for != self._traced_for:
            self._stepper.use(self.train_step, self._traced, self.image_shape)
            self.train_function, self._traced_for = self._train_on, traced_for

    def _unweighted_state(self) -> dict[str, np.ndarray]:
        """What a checkpoint must bring back besides the variables."""
        return self.task_log.as_arrays() | {"names": json_array(self._names)}

    def _restore_unweighted(self, arrays: Mapping[str, np.ndarray]) -> None:
        names = tuple(json.loads(arrays["names"].tobytes())) if "names" in arrays else ()
        if names != self._names[: len(names)]:  # Names for classes still to come may stay.
            self.name_classes(names)
        self.task_log.restore(arrays)

    def _bytes_by_part(self, parts: dict[str, list[keras.Variable]], others: str) -> dict[str, int]:
        """Counts each weight once, under the last of `parts` that has it, or else as `others`."""
        names = {id(weight): name for name, own in parts.items() for weight in own}
        sizes = collections.Counter[str]()
        for weight in self.weights:
            is_count = weight.dtype == "int64" or len(weight.shape) == 0
            name = "labels" if is_count else names.get(id(weight), others)
            sizes[name] += size_in_bytes([weight])
        sizes["labels"] += 16 * len(self.task_log.arrivals)
        return dict(+sizes)

    def _step_settings(self) -> Sequence[Any]:
        """Whatever else the step's graph depends on."""
        return ()

    def _prepare(self, images: np.ndarray) -> None:
        """Sees each task's first batch on the host, before its step."""

    def _check_before_learning(self, given: dict[str, Any], callbacks: list[Any]) -> None:
        if not self.compiled:
            raise InputError("You must call compile before fit.")
        if any(given.get(name) is not None for name in ("sample_weight", "class_weight")):
            raise InputError("sample_weight and class_weight are not supported in fit.")
        validation = given.get("validation_data")
        validates = validation is not None or bool(given.get("validation_split"))
        settle_monitors(callbacks, validates, [metric.name for metric in self._own_metrics()])
        # Arrays are checked whole, so that a bad last row does not leave a task half learnt.
        images, labels, _ = inputs.unpack((given["x"], given.get("y")))
        if isinstance(images, np.ndarray | tf.Tensor):
            for start in range(0, max(1, len(images)), 1024):
                inputs.checked_images(images[start : start + 1024], self.image_shape)
            inputs.checked_labels(labels, len(images), self.max_classes)
        if isinstance(validation, tf.data.Dataset):
            validation = next(iter(validation), None)
        if isinstance(validation, tuple | list | dict):
            images, labels, _ = inputs.unpack(validation)
            inputs.checked_images(images[:1024], self.image_shape, any_size=True)
            inputs.checked_labels(labels, len(images))

    def _train_on(self, iterator: Iterator[Any]) -> dict[str, Any]:
        """All of a call's batches are checked before the first is learnt."""
        batches = list(map(self._training_batch, self._next_batches(iterator)))
        fuse = 1 < len(batches) == self.steps_per_execution and not self.run_eagerly
        return self._feed.logs.read(self._stepper.take(batches, fuse), len(batches))

    def _training_batch(self, data: Any) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The images, their labels as the learner numbers them, and which of them are new."""
        feed, task = self._feed, self._feed.task
        if task and feed.arrays and tf.is_tensor(data):
            data = feed.arrays.batch(data, task.step)
        images, labels = inputs.training_batch(data, self.image_shape, None)
        if is_first := not feed.labels:
            # Not before, since a callback may have restored the names.
            feed.number(self.class_names, bool(self._names), learning=True)
        labels = feed.numbered(labels, len(labels), self.max_classes)
        if task and is_first and labels.max() >= self._label_count():
            task.brings_new_classes()
        new = task.new_rows(images, labels) if task else np.ones(len(labels), bool)
        if is_first:
            self._take_names(labels, is_later=bool(task and not task.goes_on and new.all()))
            self._prepare(images)
        feed.labels.update(labels.tolist())
        return images, labels, new

    def _take_names(self, labels: np.ndarray, is_later: bool) -> None:
        feed, log, named = self._feed, self.task_log, len(self._names)
        if feed.names is not None:
            numbers = PredictingModel.add_classes(self, feed.names)
            log.is_named_by_data |= len(self._names) > named or numbers != list(range(len(numbers)))
        elif is_later:
            feed.require_names(labels, self._label_count(), named, log.is_named_by_data)

    def _own_metrics(self) -> list[keras.Metric]:
        """Those that a subclass or its layers keep."""
        others = {id(self._accuracy), *map(id, self._compiled_metrics())}
        found = {id(each): each for each in super().metrics if each.name != "loss"}
        return [each for key, each in found.items() if key not in others]
