import keras
import numpy as np
import pytest
import tensorflow as tf
from numpy.lib.stride_tricks import sliding_window_view

from gps_keras import reduced_resnet18
from gps_keras.encoders.conv_norm import ConvNorm
from gps_keras.encoders.cpu import channels
from gps_keras.encoders.cpu.winograd import winograd_convolution
from gps_keras.encoders.normalization import statistics_from
from gps_keras.encoders.resnet import ResNetTrunk

pytestmark = pytest.mark.optimised_graphs


def normal(*shape, seed=0):
    return np.random.default_rng(seed).normal(size=shape).astype(np.float32)


@pytest.mark.parametrize("size", [(1, 1), (2, 2), (3, 4), (4, 4), (8, 8), (11, 6), (16, 2)])
def test_winograd_matches_a_float64_convolution(size):
    maps, kernel = normal(2, *size, 5), normal(3, 3, 5, 4, seed=1)
    padded = np.pad(maps.astype(np.float64), [(0, 0), (1, 1), (1, 1), (0, 0)])
    expected = np.einsum("nhwcij,ijck->nhwk", sliding_window_view(padded, (3, 3), (1, 2)), kernel)
    actual = winograd_convolution(tf.constant(maps), tf.constant(kernel))
    np.testing.assert_allclose(actual, expected, atol=1e-4)


def plain_resnet(weights, images, training):
    """The reference's network in float64, from stock operations. Also each batch's moments."""
    weights, moments = iter(weights), []

    def unit(maps, stride=1):
        kernel, scale, offset, mean, variance = (next(weights) for _ in range(5))
        margin = [kernel.shape[0] // 2] * 2
        maps = tf.nn.conv2d(tf.pad(maps, [[0, 0], margin, margin, [0, 0]]), kernel, stride, "VALID")
        if training:
            mean, variance = (
                tf.reduce_mean(maps, [0, 1, 2]),
                tf.math.reduce_variance(maps, [0, 1, 2]),
            )
            moments.extend([mean, variance])
        return (maps - mean) / tf.sqrt(variance + 1e-5) * scale + offset

    maps = [tf.nn.relu(unit(images))]
    for stride in (1, 1, 2, 1, 2, 1, 2, 1):
        branch = unit(tf.nn.relu(unit(maps[-1], stride)))
        maps.append(tf.nn.relu(branch + (unit(maps[-1], 2) if stride == 2 else maps[-1])))
    return maps[4::2], moments


def disturbed_resnet(size):
    network, generator = reduced_resnet18((*size, 3), stages=True), np.random.default_rng(1)
    for weight in network.weights:
        if len(weight.shape) == 1:
            sign = generator.choice([-1, 1], weight.shape) if weight.name == "gamma" else 1
            weight.assign(sign * generator.uniform(0.5, 1.5, weight.shape))
    return network, [tf.constant(weight.numpy(), tf.float64) for weight in network.weights]


def assert_close(actual, expected, tolerance=1e-3):
    for ours, theirs in zip(actual, expected, strict=True):
        assert np.linalg.norm(ours - np.array(theirs)) < tolerance * np.linalg.norm(theirs)


@pytest.mark.parametrize(
    ("size", "padding", "wrap"),
    [((12, 10), 0, tf.function), ((9, 11), 0, None), ((4, 4), 0, None), ((12, 10), 2, None)],
)
def test_the_training_pass_matches_float64_in_value_gradients_and_averages(size, padding, wrap):
    """Without padding this is the pass that is written for CPUs; with it, the layers' own."""
    network, weights = disturbed_resnet(size)
    images = np.random.default_rng(0).random((6, *size, 3))
    exact = tf.constant(images)
    trained = [
        w for w, variable in zip(weights, network.weights, strict=True) if variable.trainable
    ]

    def loss(outputs):
        return sum(tf.reduce_sum(maps[:6] * normal(6, *maps.shape[1:])) for maps in outputs)

    def step(inputs):
        mask = tf.range(6 + padding) < 6 if padding else None
        with tf.GradientTape() as tape, statistics_from(network, mask):
            tape.watch(inputs)
            outputs = network(tf.pad(inputs, [[0, padding], [0, 0], [0, 0], [0, 0]]), training=True)
            value = loss(outputs)
        return [maps[:6] for maps in outputs], tape.gradient(
            value, [inputs, *network.trainable_weights]
        )

    with tf.GradientTape() as tape:
        tape.watch([exact, *trained])
        expected, moments = plain_resnet(weights, exact, True)
        value = loss(expected)
    before = [weight.numpy() for weight in network.non_trainable_weights]
    outputs, gradients = (wrap(step, autograph=False) if wrap else step)(tf.cast(exact, tf.float32))
    assert_close(outputs, expected)
    assert_close(gradients, tape.gradient(value, [exact, *trained]))
    after = zip(network.non_trainable_weights, before, strict=True)
    assert_close([(new.numpy() - 0.9 * old) / 0.1 for new, old in after], moments)


@pytest.mark.parametrize("shape", [(5, 6, 8, 20), (5, 3, 6, 20), (4, 5, 5, 40), (3, 4, 4, 80)])
@pytest.mark.parametrize("dtype", [tf.float32, tf.bfloat16])
def test_a_channel_is_summed_in_float32_however_its_pixels_fill_vectors(shape, dtype):
    maps, upstream = (tf.cast(each, dtype) for each in (3 + normal(2, *shape)))
    exact, weights = (each.numpy().astype(float) for each in (maps, upstream))
    mean, variance = channels.moments(maps)
    pixels = (0, 1, 2)
    assert_close([mean, variance], [exact.mean(pixels), exact.var(pixels)], 1e-4)
    sums = [weights.sum(pixels), (weights * (exact - exact.mean(pixels))).sum(pixels)]
    assert_close(channels.gradient_sums(upstream, maps, mean), sums, 1e-4)


def test_a_blend_keeps_on_average_a_term_that_rounding_first_would_lose():
    large, ones = tf.cast(2 + normal(64, 16, 16, 20) / 4, tf.bfloat16), tf.ones(20)
    gain = 1 + 2**-3 + 2**-5
    blended = channels.blend([large, large], [gain * ones, 2**-9 * ones], 0 * ones)
    added = blended.numpy().astype(float).mean() / large.numpy().astype(float).mean() - gain
    assert added == pytest.approx(2**-9, rel=0.2)


@pytest.mark.parametrize(("native", "size", "tolerance"), [(False, 24, 0.15), (True, 12, 0.3)])
def test_the_bfloat16_pass_is_near_float64(native, size, tolerance, monkeypatch):
    """`native` runs the graph of a processor with bfloat16. Without one, its sums are coarser."""
    monkeypatch.setattr(channels, "convolves_in_bfloat16", lambda: native)
    monkeypatch.delattr(ConvNorm, "call")  # The layers' own pass must not be taken.
    images = tf.constant(np.random.default_rng(0).random((12, size, size, 3)))
    keras.utils.set_random_seed(0)
    network = ResNetTrunk(3, dtype="mixed_bfloat16")
    network.build(images.shape)
    # Rounding flips a ReLU that is near zero, which would hide any other error of the gradient.
    for weight in network.weights:
        if weight.name == "beta":
            weight.assign(weight + 4)
    weights = [tf.constant(weight.numpy(), tf.float64) for weight in network.weights]

    def step(forward, trained):
        with tf.GradientTape() as tape:
            tape.watch(trained)
            outputs = [tf.cast(maps, tf.float64) for maps in forward()]
            value = sum(tf.reduce_sum(maps * normal(*maps.shape)) for maps in outputs)
        return outputs, tape.gradient(value, trained)

    kernels = [weight.value for weight in network.weights[::5]]
    ours = tf.function(step, autograph=False) if native else step
    outputs, gradients = ours(lambda: network(images, training=True), kernels)
    expected, exact = step(lambda: plain_resnet(weights, images, True)[0], weights[::5])
    assert_close(outputs, expected, 0.01)
    # The offsets give the maps large means, which magnify rounding to 10% in the worst kernel.
    assert_close(gradients, exact, tolerance)


def test_inference_with_folded_normalisation_matches_float64():
    network, weights = disturbed_resnet((9, 12))
    images = np.random.default_rng(0).random((2, 9, 12, 3))
    assert_close(network(images), plain_resnet(weights, tf.constant(images), False)[0])


def test_a_frozen_network_keeps_its_averages():
    network = reduced_resnet18((8, 8, 3))
    network.trainable, images = False, normal(3, 8, 8, 3)
    np.testing.assert_allclose(network(images, training=True), network(images), atol=1e-5)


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
