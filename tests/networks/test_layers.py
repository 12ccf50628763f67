import keras
import numpy as np
import pytest
import tensorflow as tf
from numpy.lib.stride_tricks import sliding_window_view

from gps_keras import reduced_resnet18
from gps_keras.networks.convolution import winograd_convolution
from gps_keras.networks.normalization import MapNormalization, statistics_from


def normal(*shape, seed=0):
    return np.random.default_rng(seed).normal(size=shape).astype(np.float32)


@pytest.mark.parametrize("size", [(1, 1), (2, 2), (3, 4), (4, 4), (8, 8), (11, 6), (16, 2)])
def test_winograd_matches_a_float64_convolution(size):
    maps, kernel = normal(2, *size, 5), normal(3, 3, 5, 4, seed=1)
    padded = np.pad(maps.astype(np.float64), [(0, 0), (1, 1), (1, 1), (0, 0)])
    expected = np.einsum("nhwcij,ijck->nhwk", sliding_window_view(padded, (3, 3), (1, 2)), kernel)
    actual = winograd_convolution(tf.constant(maps), tf.constant(kernel))
    np.testing.assert_allclose(actual, expected, atol=1e-4)


def test_map_normalisation_matches_keras_in_value_gradients_and_averages():
    maps, upstream = tf.constant(3 * normal(4, 3, 5, 6) + 2), normal(4, 3, 5, 6, seed=1)

    def observe(layer):
        layer.build(maps.shape)
        layer.set_weights([normal(6, seed=2), normal(6, seed=3), np.zeros(6), np.ones(6)])

        @tf.function(autograph=False)
        def step():
            with tf.GradientTape() as tape:
                tape.watch(maps)
                outputs = layer(maps, training=True)
            return outputs, *tape.gradient(outputs, [maps, layer.gamma, layer.beta], upstream)

        return *step(), *layer.get_weights()

    ours, theirs = observe(MapNormalization()), observe(keras.layers.BatchNormalization())
    for actual, expected in zip(ours, theirs, strict=True):
        np.testing.assert_allclose(actual, expected, atol=2e-5)


def test_padding_stays_out_of_normalisation_hidden_in_a_custom_layer():
    class Hidden(keras.Layer):
        def __init__(self):
            super().__init__()
            self.parts = {"norm": [keras.layers.BatchNormalization(momentum=0.0, epsilon=1e-5)]}

        def call(self, maps):
            return self.parts["norm"][0](maps)

    maps, hidden = normal(6, 2, 2, 3), Hidden()
    network = keras.Sequential([keras.Input((2, 2, 3)), hidden])
    with statistics_from(network, tf.range(6) < 4):
        outputs = network(maps, training=True)
    mean, variance = maps[:4].mean((0, 1, 2)), maps[:4].var((0, 1, 2))
    np.testing.assert_allclose(outputs[:4], (maps[:4] - mean) / np.sqrt(variance + 1e-5), atol=1e-5)
    np.testing.assert_allclose(hidden.get_weights()[2:], [mean, variance], atol=1e-5)
    network(maps, training=True)
    np.testing.assert_allclose(hidden.get_weights()[2], maps.mean((0, 1, 2)), atol=1e-5)


@pytest.mark.parametrize(("size", "features"), [(8, 160), (32, 160), (84, 640), (224, 640)])
def test_the_resnet_has_the_references_size(size, features):
    network = reduced_resnet18((size, size, 3))
    assert network.output_shape == (None, features)
    assert sum(np.prod(weight.shape) for weight in network.trainable_weights) == 1_093_140
