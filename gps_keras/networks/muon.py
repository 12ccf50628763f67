"""The Muon optimiser for convolutional networks."""

import math
from collections.abc import Sequence
from typing import Any

import keras
import tensorflow as tf

from gps_keras.utils.errors import require_count, require_number
from gps_keras.utils.hyperparameters import hyperparameters_of

_NEWTON_SCHULZ = (3.4445, -4.7750, 2.0315)
_EPSILON = 1e-8
# Gives Muon's steps the size of Adam's, so that one learning rate serves both.
_STEP_SIZE = 0.2
_MOST_IMAGE_CHANNELS = 4


@keras.saving.register_keras_serializable("gps_keras")
class ConvMuon(keras.optimizers.Optimizer):
    """Muon (Jordan et al., 2024) for the hidden convolutions, and Adam for every other weight.

    Muon evens out the singular values of each kernel's momentum, which makes more of a single
    pass. `keras.optimizers.Muon` does so for two-dimensional weights only.

    It keeps one number for each weight of a hidden convolution, and two for each other weight.

    Args:
        learning_rate: For both kinds of step.
        momentum: The decay of the mean gradient, in Muon and in Adam, whose usual value it is.
        beta_2: The decay of Adam's mean squared gradient, at its usual value.
        ns_steps: Newton-Schulz iterations. Each costs matrix products for every kernel, so there
            are fewer than Muon's usual five.
    """

    hyperparameters = ("momentum", "beta_2", "ns_steps")

    def __init__(
        self,
        learning_rate: Any = 0.002,
        momentum: float = 0.9,
        beta_2: float = 0.999,
        ns_steps: int = 3,
        **kwargs: Any,
    ) -> None:
        super().__init__(learning_rate=learning_rate, **kwargs)
        self.momentum = require_number("momentum", momentum, 0, 0.9999)
        self.beta_2 = require_number("beta_2", beta_2, 0, 0.9999)
        self.ns_steps = require_count("ns_steps", ns_steps)

    def get_config(self) -> dict[str, Any]:
        return {**super().get_config(), **hyperparameters_of(self)}

    def build(self, variables: Sequence[keras.Variable]) -> None:
        if self.built:
            return
        super().build(variables)
        self._state = {
            _key(variable): [
                self.add_variable_from_reference(variable, name)
                for name in (["momentum"] if _is_hidden_kernel(variable) else ["mean", "square"])
            ]
            for variable in variables
        }

    def update_step(self, gradient: tf.Tensor, variable: Any, learning_rate: tf.Tensor) -> None:
        gradient = tf.convert_to_tensor(gradient)
        state = self._state[_key(variable)]
        if _is_hidden_kernel(variable):
            momentum = self.momentum * state[0] + gradient
            self.assign(state[0], momentum)
            matrix = tf.reshape(gradient + self.momentum * momentum, [-1, variable.shape[-1]])
            direction = orthogonalise(matrix, self.ns_steps)
            size = learning_rate * _STEP_SIZE * math.sqrt(max(matrix.shape))
            self.assign_sub(variable, size * tf.reshape(direction, variable.shape))
            return
        mean = self.momentum * state[0] + (1 - self.momentum) * gradient
        square = self.beta_2 * state[1] + (1 - self.beta_2) * tf.square(gradient)
        self.assign(state[0], mean)
        self.assign(state[1], square)
        step = tf.cast(self.iterations + 1, tf.float32)
        size = learning_rate * tf.sqrt(1 - self.beta_2**step) / (1 - self.momentum**step)
        self.assign_sub(variable, size * mean / (tf.sqrt(square) + _EPSILON))


def orthogonalise(matrix: tf.Tensor, steps: int) -> tf.Tensor:
    """Moves the singular values of `matrix` towards 1 by Newton-Schulz iteration."""
    # Iterating on the small Gram matrix leaves two products with the tall matrix, not six.
    a, b, c = _NEWTON_SCHULZ
    gram = tf.matmul(matrix, matrix, transpose_a=True)
    squared_norm = tf.linalg.trace(gram) + 1e-14
    gram /= squared_norm
    identity = tf.eye(matrix.shape[1])
    total = None
    for iteration in range(steps):
        factor = a * identity + b * gram + c * (gram @ gram)
        total = factor if total is None else total @ factor
        if iteration < steps - 1:
            gram = factor @ gram @ factor
    return matrix @ (total * tf.math.rsqrt(squared_norm))


def _is_hidden_kernel(variable: Any) -> bool:
    return len(variable.shape) == 4 and variable.shape[2] > _MOST_IMAGE_CHANNELS


def _key(variable: Any) -> int:
    # `build` is given Keras variables, and `update_step` the TensorFlow ones inside them.
    return id(variable.value if isinstance(variable, keras.Variable) else variable)
