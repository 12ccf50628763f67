import keras
import numpy as np
import pytest
import tensorflow as tf

from gps_keras import GPSLayer, InputError
from tests.helpers import noise

IMAGES = noise(4, 9, 8, 3)
MIDDLE_PIXELS = IMAGES[:, 1:8:2, 1::2]


@keras.saving.register_keras_serializable("tests")
class Wrapper(keras.Model):
    def __init__(self, **kwargs):
        super().__init__(**kwargs)
        self.gps = GPSLayer(2, seed=0)

    def call(self, images):
        return self.gps(images)


def functional():
    images = keras.Input((9, 8, 3), dtype="uint8")
    return keras.Model(images, GPSLayer(2, seed=0)(images))


@pytest.mark.parametrize("dtype", ["uint8", "int32", "float16", "float32", "float64", "bool"])
@pytest.mark.parametrize("shape", [(2, 9, 7, 1), (6, 6, 5)])
def test_dtype_is_kept(dtype, shape):
    sampled = GPSLayer(3)(np.ones(shape, dtype))
    assert sampled.dtype == dtype
    assert sampled.shape == (*shape[:-3], shape[-3] // 3, shape[-2] // 3, shape[-1])


@pytest.mark.parametrize("training", [None, False, True])
def test_on_its_own_it_draws_anew_and_follows_its_seed(training):
    layer, twin = GPSLayer(2, seed=0), GPSLayer(2, seed=0)
    first = layer(IMAGES, training=training)
    assert not np.array_equal(first, layer(IMAGES, training=training))
    assert not np.array_equal(first, GPSLayer(2, seed=1)(IMAGES))
    np.testing.assert_array_equal(first, twin(IMAGES))


@pytest.mark.parametrize("build", [functional, Wrapper])
def test_in_a_model_it_is_random_in_training_only_and_survives_saving(build, tmp_path):
    model = build()
    assert not np.array_equal(model(IMAGES, training=True), model(IMAGES, training=True))
    model.save(tmp_path / "model.keras")
    loaded = keras.saving.load_model(tmp_path / "model.keras")
    for each in (model, loaded):
        np.testing.assert_array_equal(each.predict_on_batch(IMAGES), MIDDLE_PIXELS, strict=True)
    np.testing.assert_array_equal(loaded(IMAGES, training=True), model(IMAGES, training=True))


def test_a_model_with_it_trains_under_xla_and_exports(tmp_path):
    layers = [keras.layers.Conv2D(2, 1), GPSLayer(2), keras.layers.GlobalAveragePooling2D()]
    model = keras.Sequential([keras.Input((9, 8, 3)), *layers])
    model.compile("sgd", "mse", jit_compile=True)
    images, before = IMAGES.astype("float32") / 255, layers[0].kernel.numpy()
    model.fit(images, np.zeros((4, 2)), verbose=0)
    assert model.jit_compile
    assert not np.array_equal(layers[0].kernel.numpy(), before)
    model.export(tmp_path / "served", verbose=False)
    served = tf.saved_model.load(tmp_path / "served")
    np.testing.assert_allclose(served.serve(images), model(images), atol=1e-6)


def test_it_maps_over_images_of_unknown_size():
    sizes = tf.data.Dataset.range(4, 7).map(lambda n: tf.zeros([n, 2 * n, 3], tf.uint8))
    assert [x.shape for x in sizes.map(GPSLayer(2))] == [(2, 4, 3), (2, 5, 3), (3, 6, 3)]


@pytest.mark.parametrize("factor", [0, -1, 1.5, True, "2"])
def test_a_bad_factor_is_refused(factor):
    with pytest.raises(InputError, match="factor must be a whole number"):
        GPSLayer(factor)


def test_an_argument_chooses_what_happens_outside_training():
    model = keras.Sequential(
        [keras.Input((9, 8, 3), dtype="uint8"), GPSLayer(2, random_at_inference=True)]
    )
    first, second = tf.data.Dataset.from_tensors(IMAGES).repeat(2).map(model)
    assert not np.array_equal(first, second)
    np.testing.assert_array_equal(GPSLayer(2, random_at_inference=False)(IMAGES), MIDDLE_PIXELS)


def test_channels_first():
    layer = GPSLayer(2, seed=0, data_format="channels_first")
    expected = np.moveaxis(GPSLayer(2, seed=0)(IMAGES), -1, 1)
    np.testing.assert_array_equal(layer(np.moveaxis(IMAGES, -1, 1)), expected)
    assert layer.compute_output_shape((4, 3, 9, 8)) == expected.shape


def test_another_backend_is_named(monkeypatch):
    monkeypatch.setattr(keras.config, "backend", lambda: "jax")
    with pytest.raises(InputError, match="needs the TensorFlow backend"):
        GPSLayer()
