"""Classifiers on an encoder's features that are applied as one matrix product."""

import abc
from collections.abc import MutableMapping, Sequence
from typing import Any

import keras
import numpy as np
import tensorflow as tf

from gps_keras.encoders.heads import embedding
from gps_keras.utils.arrays import class_means, with_all_classes
from gps_keras.utils.hyperparameters import hyperparameters_of


class Readout(keras.layers.Layer):
    """Scores classes as `features(encoder outputs) @ kernel + bias`.

    Attributes:
        mirrors: Whether to use every image's mirror image too, in fitting and in scoring.
        fitted_to: A checksum of what it was fitted from, or None if that is not known.
    """

    fits_on_memory = mirrors = False
    fitted_to: int | None = None

    def __init__(self, **kwargs: Any) -> None:
        super().__init__(**{**kwargs, "dtype": "float32"})
        # Keras weights have a fixed shape, and these grow with the classes.
        self.kernel = tf.Variable(tf.zeros([0, 0]), trainable=False, shape=[None, None])
        self.bias = tf.Variable(tf.zeros([0]), trainable=False, shape=[None])
        self.built = True

    def features(self, outputs: Sequence[tf.Tensor]) -> tf.Tensor:
        """The vectors (N, d) that this read-out works on."""
        return embedding(outputs[-1])

    def call(self, features: tf.Tensor) -> tf.Tensor:
        return tf.matmul(features, self.kernel) + self.bias

    def assign(
        self, kernel: np.ndarray, bias: np.ndarray, labels: np.ndarray, classes: int
    ) -> None:
        """Sets the columns of `labels`. The other labels below `classes` can never win."""
        all_kernel, all_bias = with_all_classes(kernel, bias, labels, classes)
        self.kernel.assign(all_kernel)
        self.bias.assign(all_bias)

    def get_config(self) -> dict[str, Any]:
        return {**super().get_config(), **hyperparameters_of(self)}

    def save_own_variables(self, store: MutableMapping[str, Any]) -> None:
        store["kernel"], store["bias"] = self.kernel.numpy(), self.bias.numpy()
        if self.fitted_to is not None:
            store["fitted_to"] = np.int64(self.fitted_to)

    def load_own_variables(self, store: MutableMapping[str, Any]) -> None:
        self.kernel.assign(np.asarray(store["kernel"]))
        self.bias.assign(np.asarray(store["bias"]))
        stored = set(store.keys())
        self.fitted_to = int(np.asarray(store["fitted_to"])) if "fitted_to" in stored else None


class MemoryReadout(Readout, abc.ABC):
    """A read-out that is fitted on the features of the stored images."""

    fits_on_memory = True

    @abc.abstractmethod
    def solve(self, means: np.ndarray, residuals: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The kernel (d, C) and bias (C,), from class means and each row's offset from its own."""

    def fit(self, features: np.ndarray, labels: np.ndarray, classes: int) -> None:
        """Fits scores for the labels below `classes`."""
        present, index, means = class_means(features, labels)
        self.assign(*self.solve(means, features - means[index]), present, classes)
