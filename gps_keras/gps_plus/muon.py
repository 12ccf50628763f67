"""The Muon optimiser for convolutional networks."""

import collections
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
        self._groups = _Groups()

    def get_config(self) -> dict[str, Any]:
        return {**super().get_config(), **hyperparameters_of(self)}

    def build(self, variables: Sequence[keras.Variable]) -> None:
        if self.built:
            return
        super().build(variables)
        self._groups.built_for = list(variables)
        self._state = {
            _key(variable): [
                self.add_variable_from_reference(variable, name)
                for name in (["momentum"] if _is_hidden_kernel(variable) else ["mean", "square"])
            ]
            for variable in variables
        }

    def apply(self, grads: Sequence[Any], trainable_variables: Sequence[Any] | None = None) -> Any:
        """As `keras.Optimizer.apply`."""
        pairs = zip(grads, trainable_variables or self._groups.built_for, strict=False)
        self._groups.due = collections.Counter(
            v.shape[-1] for gradient, v in pairs if gradient is not None and _is_hidden_kernel(v)
        )
        self._groups.waiting.clear()
        return super().apply(grads, trainable_variables)

    def update_step(self, gradient: tf.Tensor, variable: Any, learning_rate: tf.Tensor) -> None:
        gradient = tf.convert_to_tensor(gradient)
        state = [each.value for each in self._state[_key(variable)]]
        if not _is_hidden_kernel(variable):
            self._adam_step(gradient, variable.handle, state, learning_rate)
            return
        momentum = self.momentum * state[0] + gradient
        state[0].assign(momentum, read_value=False)
        width = variable.shape[-1]
        matrix = tf.reshape(gradient + self.momentum * momentum, [-1, width])
        # Kernels of one width wait for each other, and share their matrix products.
        group = self._groups.waiting.setdefault(width, [])
        group.append((variable, matrix))
        if len(group) >= self._groups.due[width]:
            variables, matrices = zip(*self._groups.waiting.pop(width), strict=True)
            directions = orthogonalise(matrices, self.ns_steps)
            for each, direction in zip(variables, directions, strict=True):
                size = learning_rate * (_STEP_SIZE * math.sqrt(max(direction.shape)))
                self.assign_sub(each, size * tf.reshape(direction, each.shape))

    def _adam_step(
        self, gradient: tf.Tensor, weight: tf.Tensor, state: list[tf.Variable], rate: tf.Tensor
    ) -> None:
        # One operation in place of thirty, for each of many small weights.
        step = tf.cast(self.iterations.value + 1, tf.float32)
        tf.raw_ops.ResourceApplyAdam(
            var=weight,
            m=state[0].handle,
            v=state[1].handle,
            beta1_power=self.momentum**step,
            beta2_power=self.beta_2**step,
            lr=rate,
            beta1=self.momentum,
            beta2=self.beta_2,
            epsilon=_EPSILON,
            grad=gradient,
        )


class _Groups:
    """The hidden kernels of one `apply`, by width. Keras does not track what this holds."""

    def __init__(self) -> None:
        self.built_for: list[keras.Variable] = []
        self.due = collections.Counter[int]()
        self.waiting: dict[int, list[tuple[tf.Variable, tf.Tensor]]] = {}


def orthogonalise(matrices: Sequence[tf.Tensor], steps: int) -> list[tf.Tensor]:
    """Moves the singular values of matrices of one width towards 1 by Newton-Schulz iteration."""
    # Iterating on the small Gram matrix leaves two products with the tall matrix, not six.
    a, b, c = _NEWTON_SCHULZ
    gram = tf.stack([tf.matmul(matrix, matrix, transpose_a=True) for matrix in matrices])
    identity = tf.eye(gram.shape[1])
    squared_norm = tf.reduce_sum(gram * identity, [1, 2], keepdims=True) + 1e-14
    gram /= squared_norm
    total = None
    for iteration in range(steps):
        factor = a * identity + b * gram + c * (gram @ gram)
        total = factor if total is None else total @ factor
        if iteration < steps - 1:
            gram = factor @ gram @ factor
    factors = tf.unstack(total * tf.math.rsqrt(squared_norm))
    return [matrix @ factor for matrix, factor in zip(matrices, factors, strict=True)]


def _is_hidden_kernel(variable: Any) -> bool:
    return len(variable.shape) == 4 and variable.shape[2] > _MOST_IMAGE_CHANNELS


def _key(variable: Any) -> int:
    # `build` is given Keras variables, and `update_step` the TensorFlow ones inside them.
    return id(variable.value if isinstance(variable, keras.Variable) else variable)
