import keras
import numpy as np
import pytest

from gps_keras.gps_plus.muon import ConvMuon


def steps(optimizer, gradients):
    variable = keras.Variable(np.zeros(gradients.shape[1:], np.float32))
    for gradient in gradients:
        optimizer.apply([keras.ops.convert_to_tensor(gradient, "float32")], [variable])
    return variable.numpy()


def test_hidden_kernels_move_by_a_polynomial_of_the_momentums_singular_values():
    gradients = np.random.default_rng(0).normal(size=(3, 3, 3, 6, 8))
    expected = momentum = 0
    for gradient in gradients.reshape(3, 54, 8):
        momentum = 0.9 * momentum + gradient
        left, values, right = np.linalg.svd(gradient + 0.9 * momentum, full_matrices=False)
        values /= np.linalg.norm(values)
        for _ in range(3):
            values = 3.4445 * values - 4.775 * values**3 + 2.0315 * values**5
        expected -= 0.01 * 0.2 * np.sqrt(54) * (left * values) @ right
    np.testing.assert_allclose(steps(ConvMuon(0.01), gradients).reshape(54, 8), expected, atol=1e-6)


def test_other_weights_follow_adam():
    gradients = np.random.default_rng(0).normal(size=(4, 3, 3, 3, 8))
    adam = keras.optimizers.Adam(0.01, epsilon=1e-8)
    np.testing.assert_allclose(steps(ConvMuon(0.01), gradients), steps(adam, gradients), atol=1e-6)


def test_a_zero_gradient_moves_nothing():
    assert not steps(ConvMuon(), np.zeros((1, 3, 3, 6, 8))).any()


def test_kernels_that_share_their_products_move_as_each_would_alone():
    generator = np.random.default_rng(0)
    shapes = [(3, 3, 6, 8), (8,), (1, 1, 12, 8), (3, 3, 8, 5), (3, 3, 8, 8)]
    gradients = [generator.normal(size=shape) * 10.0**n for n, shape in enumerate(shapes)]
    variables = [keras.Variable(np.zeros(shape, np.float32)) for shape in shapes]
    given = [keras.ops.convert_to_tensor(each, "float32") for each in gradients[:-1]]
    with pytest.warns(UserWarning, match="Gradients do not exist"):
        ConvMuon().apply([*given, None], variables)
    for variable, gradient in zip(variables[:-1], gradients, strict=False):
        np.testing.assert_allclose(variable.numpy(), steps(ConvMuon(), gradient[None]), atol=1e-7)
    assert not variables[-1].numpy().any()
