"""Overrides evaluate and predict to check their input and keep the classifier up to date."""

import contextlib
import inspect
import itertools
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import keras
import numpy as np
import tensorflow as tf

from gps_keras.core import inputs
from gps_keras.core.classifier_model import ClassifierModel
from gps_keras.core.feed import Feed
from gps_keras.core.one_hot import OneHot, with_one_hot
from gps_keras.core.task_log import TaskLog
from gps_keras.exporters.exportable import resize
from gps_keras.utils.errors import InputError
from gps_keras.utils.tensors import graph_of, has_gpu


class PredictingModel(ClassifierModel):
    """A classifier that takes what Keras's `evaluate` and `predict` take, or refuses by name."""

    test_function: Any
    predict_function: Any
    _works_in_chunks = False
    """Whether it cuts each batch up for the encoder, and compiles that part of a step alone."""

    def __init__(self, *args: Any, **kwargs: Any) -> None:
        super().__init__(*args, **kwargs)
        self._accuracy = keras.metrics.Mean("accuracy")
        self.task_log, self._feed = TaskLog(), Feed()
        self._features_function: Any = None
        self._is_first_batch = False
        # Behind a function, so that Keras does not take them for the learner's own.
        self._one_hot_metrics: Callable[[], list[OneHot]] = list

    def compile(self, *args: Any, **kwargs: Any) -> None:
        given = inspect.signature(keras.Model.compile).bind(self, *args, **kwargs).arguments
        given |= {name: with_one_hot(given.get(name)) for name in ("metrics", "weighted_metrics")}
        keras.Model.compile(**given)
        # Keras keeps the earlier metrics unless it is given others.
        if (found := tf.nest.flatten([given["metrics"], given["weighted_metrics"]])) != [None] * 2:
            self._one_hot_metrics = lambda: [x for x in found if isinstance(x, OneHot)]

    @property
    def padded(self) -> bool:
        """Whether batches keep a fixed size and mark their real rows, as XLA needs."""
        return bool(self.jit_compile)

    def suits_xla(self) -> bool:
        """Whether XLA makes the learner faster on this machine."""
        return has_gpu()

    def __call__(self, images: Any, *args: Any, **kwargs: Any) -> Any:
        if isinstance(images, keras.KerasTensor):
            return super().__call__(images, *args, **kwargs)
        if tf.executing_eagerly():
            images = self._inference_images(images)
            self.update_readout()
        else:
            _outside_the_graph(self.update_readout)
        return super().__call__(images, *args, **kwargs)

    def evaluate(self, x: Any = None, *args: Any, **kwargs: Any) -> Any:
        """As `keras.Model.evaluate`, but with no loss: the accuracy, then any compiled metrics."""
        given = inspect.signature(keras.Model.evaluate).bind(self, x, *args, **kwargs).arguments
        as_dict = given.pop("return_dict", False)
        given |= given.pop("kwargs", {})
        with self._feeding(self._test_feed(x)):
            logs = keras.Model.evaluate(**given, return_dict=True)
        return logs if as_dict else _listed(logs)

    def test_on_batch(
        self, x: Any, y: Any = None, sample_weight: Any = None, return_dict: bool = False
    ) -> Any:
        logs = super().test_on_batch(x, y, sample_weight, return_dict=True)
        return logs if return_dict else _listed(logs)

    def predict_step(self, data: Any) -> tf.Tensor:
        return self._in_halves(self.call, inputs.unpack(data)[0])

    def test_step(self, data: Any) -> dict[str, tf.Tensor]:
        images, labels, weights = inputs.unpack(data)
        scores = self.call(images)
        self._accuracy.update_state(tf.cast(tf.argmax(scores, 1) == labels, tf.float32), weights)
        logs: dict[str, tf.Tensor] = {}
        for group in self._compiled_metrics():
            group.update_state(labels, scores, weights)
            logs |= group.result()
        return logs | {"accuracy": self._accuracy.result()}

    def make_test_function(self, force: bool = False) -> None:
        self._is_first_batch, one_hot = True, self._one_hot_metrics()
        if self.test_function and not force:
            return
        rows = [tf.TensorSpec([None], dtype) for dtype in (tf.int64, tf.float32)]
        images = tf.TensorSpec([None, *self.image_shape])
        step = _eagerly(self.test_step) if one_hot else self._traced(self.test_step, images, *rows)

        def test(data: Any) -> Any:
            if self._refreshed():
                for metric in one_hot:
                    metric.temperature = self.classifier().calibration.temperature
            images, labels, weights = inputs.unpack(data)
            images = self._inference_images(images)
            weights = np.ones(len(images)) if weights is None else np.ravel(weights)
            labels = self._feed.numbered(labels, len(images))
            return step((images, labels, weights.astype(np.float32)))

        self.test_function = lambda iterator: list(map(test, self._next_batches(iterator)))[-1]

    def make_predict_function(self, force: bool = False) -> None:
        self._is_first_batch = True
        if self.predict_function and not force:
            return
        step = self._on_images(self.predict_step)

        def predict(batches: Iterable[Any]) -> tf.Tensor:
            self._refreshed()
            return step(batches)

        self.predict_function = predict

    def features_on_batch(self, images: Any) -> np.ndarray:
        """As `predict_on_batch`, but returns the features that the classifier scores."""
        if self._features_function is None or self._features_function[0] != self.padded:
            self._features_function = self.padded, self._on_images(self._features_step)
        return self._features_function[1]([(images,)]).numpy()

    def labelled_features(
        self, batches: Iterable[Any], named_by: Any = None
    ) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """The features and labels of each batch. `named_by` may have `class_names` for those."""
        feed = self._test_feed(named_by)
        for images, labels, _ in map(inputs.unpack, batches):
            yield self.features_on_batch(images), feed.numbered(labels, len(images))

    def _refreshed(self) -> bool:
        """Fits the classifier at a call's first batch. Until then, callbacks may swap weights."""
        if is_first := self._is_first_batch:
            self.update_readout()
            self._is_first_batch = False
        return is_first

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

    def _on_images(self, step: Callable) -> Callable:
        step = self._traced(step, tf.TensorSpec([None, *self.image_shape]))
        return lambda batches: tf.concat(
            [step((self._inference_images(inputs.unpack(data)[0]),)) for data in batches], 0
        )

    @contextlib.contextmanager
    def _feeding(self, feed: Feed) -> Iterator[None]:
        outer, self._feed = self._feed, feed
        try:
            yield
        finally:
            self._feed = outer

    def _test_feed(self, data: Any) -> Feed:
        feed = Feed(data)
        feed.number(self.class_names, bool(self._names), learning=False)
        if isinstance(data, tf.data.Dataset) and not feed.names and self.task_log.is_named_by_data:
            raise InputError(
                "This test set has no class_names, so its labels may not be the learner's. A "
                "data set loses them in map, cache and prefetch: set them again."
            )
        return feed

    def _next_batches(self, iterator: Iterator[Any]) -> list[Any]:
        if batches := list(itertools.islice(iterator, self.steps_per_execution)):
            return batches
        raise StopIteration

    def _inference_images(self, images: Any) -> tf.Tensor:
        shape, images = self.image_shape, inputs.unpack((images,))[0]
        checked = inputs.checked_images(images, shape, any_size=True)
        # A tensor stays one, so that gradients reach it.
        images = tf.cast(images if tf.is_tensor(images) else checked, tf.float32)
        return resize(tf.clip_by_value(images, 0, 255), shape, self.enlarges_bicubically)

    def _traced(self, step: Callable, *specs: tf.TensorSpec, xla: bool = True) -> Callable:
        """`step` as one graph, for tuples of such tensors."""
        if self.run_eagerly:
            return _eagerly(step)
        return graph_of(step, specs, xla=xla and self.padded and not self._works_in_chunks)

    def _compiled_metrics(self) -> list[Any]:
        return [each for each in super().metrics if hasattr(each, "metrics")]


@tf.autograph.experimental.do_not_convert
def _outside_the_graph(action: Callable[[], None]) -> None:
    """Under `tf.init_scope` a graph still lists each variable that is read, and exports it."""
    with ThreadPoolExecutor(1) as thread:
        thread.submit(action).result()


def _eagerly(step: Callable) -> Callable:
    return lambda data: step(tuple(map(tf.convert_to_tensor, data)))


def _listed(logs: dict[str, float]) -> float | list[float]:
    others = [value for name, value in logs.items() if name != "accuracy"]
    return [logs["accuracy"], *others] if others else logs["accuracy"]
