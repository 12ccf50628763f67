import sys
import types

import keras
import numpy as np
import pytest

from gps_keras import InputError, load_backbone
from tests.helpers import noise, small_backbone

IMAGES = noise(2, 16, 16, 3).astype("float32")


@pytest.fixture
def saved(tmp_path):
    def save(model):
        model.save(tmp_path / "net.keras")
        return tmp_path / "net.keras"

    return save


@pytest.mark.parametrize(
    ("scaling", "mode"), [("imagenet", "torch"), ("-1_1", "tf"), ("caffe", "caffe")]
)
def test_a_scaling_is_that_of_keras_applications(saved, scaling, mode):
    network = small_backbone()
    outputs = load_backbone(saved(network), (16, 16, 3), scaling)(IMAGES / 255)
    expected = network(keras.applications.imagenet_utils.preprocess_input(IMAGES.copy(), mode=mode))
    np.testing.assert_allclose(outputs[-1], expected, atol=1e-4)
    assert [x.shape[1:] for x in outputs] == [(8, 8, 6), (4, 4, 8), (2, 2, 12), (12,)]


def test_scaling_is_asked_for_unless_the_network_does_its_own(saved):
    with pytest.raises(InputError, match="--encoder_scaling"):
        load_backbone(saved(small_backbone()))
    network = small_backbone(16, keras.layers.Rescaling(1 / 255))
    np.testing.assert_allclose(
        load_backbone(saved(network))(IMAGES / 255)[-1], network(IMAGES), atol=1e-5
    )


def test_a_classifiers_head_is_left_off_also_around_a_nested_network(saved):
    base = small_backbone()
    head = [keras.layers.Dropout(0.5), keras.layers.Dense(3, activation="softmax")]
    backbone = load_backbone(
        saved(keras.Sequential([keras.Input((16, 16, 3)), base, *head])), scaling="0_1"
    )
    np.testing.assert_allclose(backbone(IMAGES / 255)[-1], base(IMAGES / 255), atol=1e-5)


def test_tokens_become_maps_and_end_on_the_class_token(saved):
    images = keras.Input((16, 16, 3))
    tokens = keras.layers.Reshape((16, 5))(keras.layers.Conv2D(5, 4, 4)(images))
    tokens = keras.layers.Dense(5)(keras.layers.ZeroPadding1D((1, 0))(tokens) + 1)
    network = keras.Model(images, tokens)
    backbone = load_backbone(saved(network), scaling="0_1", outputs=2)
    (maps, last), expected = backbone(IMAGES / 255), network(IMAGES / 255).numpy()
    np.testing.assert_allclose(last, expected[:, 0], atol=1e-5)
    standard = (expected - expected.mean(2, keepdims=True)) / expected.std(2, keepdims=True)
    np.testing.assert_allclose(maps, standard[:, 1:].reshape(2, 4, 4, 5), atol=1e-3)


def test_what_cannot_be_loaded_gets_its_remedy(saved, tmp_path, monkeypatch):
    with pytest.raises(InputError, match="is missing"):
        load_backbone(tmp_path / "absent.keras")
    with pytest.raises(InputError, match="must take RGB"):
        load_backbone(
            saved(keras.Sequential([keras.Input((8, 8, 1)), keras.layers.Flatten()])), scaling="0_1"
        )
    monkeypatch.setitem(sys.modules, "keras_hub", None)
    with pytest.raises(InputError, match=r"\[pretrained\]"):
        load_backbone("dinov2_small")

    def offline(*_):
        raise ConnectionError("no route")

    hub = types.SimpleNamespace(try_to_load_from_cache=lambda *_: None, hf_hub_download=offline)
    monkeypatch.setitem(sys.modules, "keras_hub", types.SimpleNamespace())
    monkeypatch.setitem(sys.modules, "huggingface_hub", hub)
    with pytest.raises(
        InputError, match=r"(?s)Cannot download facebook/dinov2-small: no route.*HF_HOME"
    ):
        load_backbone("dinov2_small")
