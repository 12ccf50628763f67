import sys
import types

import keras
import numpy as np
import pytest

from gps_keras import SCR, GPSPlus, InputError, ReservoirBuffer, load_backbone
from gps_keras.encoders.names import default_image_size, default_rate
from tests.helpers import noise, refused, small_backbone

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


def test_a_scaling_that_does_not_fit_the_network_is_pointed_out(saved):
    file = saved(small_backbone(16, keras.layers.Rescaling(1 / 255)))
    with pytest.warns(UserWarning, match="0_1 is used, though"):
        load_backbone(file, scaling="0_1")
    with refused("--encoder_scaling"):
        load_backbone(saved(small_backbone(16, keras.layers.Rescaling(1 / 65535))))


def test_scaling_is_asked_for_unless_the_network_does_its_own(saved):
    with refused("--encoder_scaling"):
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
    with_code = saved(small_backbone(16, keras.layers.Lambda(lambda x: x / 255)))
    with pytest.raises(InputError, match=r"Lambda.*(lambda|default)\.\sSave it with standard"):
        load_backbone(with_code)
    monkeypatch.setitem(sys.modules, "keras_hub", None)
    with pytest.raises(InputError, match=r"\[pretrained\]"):
        load_backbone("dinov2_small")

    def offline(*_, revision):
        raise ConnectionError(f"no route to {revision}")

    hub = types.SimpleNamespace(
        try_to_load_from_cache=lambda *_, revision: None, hf_hub_download=offline
    )
    monkeypatch.setitem(sys.modules, "keras_hub", types.SimpleNamespace())
    monkeypatch.setitem(sys.modules, "huggingface_hub", hub)
    with pytest.raises(
        InputError, match=r"(?s)Cannot download facebook/dinov2-small: no route to \w{40}.*HF_HOME"
    ):
        load_backbone("dinov2_small")


@pytest.mark.parametrize(
    "first",
    [
        lambda: [keras.layers.RandomFlip(), keras.layers.Rescaling(1 / 127.5, -1)],
        lambda: [keras.Sequential([keras.layers.RandomFlip(), keras.layers.Rescaling(1 / 255)])],
        lambda: [keras.layers.Normalization(mean=[120.0] * 3, variance=[3600.0] * 3)],
    ],
)
def test_a_networks_own_scaling_is_found_behind_augmentation_and_nesting(saved, first):
    network = small_backbone(16, *first())
    features = load_backbone(saved(network))(IMAGES / 255, training=False)[-1]
    np.testing.assert_allclose(features, network(IMAGES, training=False), atol=1e-5)


def test_the_default_size_is_that_of_the_network(saved, tmp_path):
    for shape, side in (((24, 40, 3), 40), ((None, None, 3), 224)):
        network = keras.Sequential([keras.Input(shape), keras.layers.Conv2D(8, 3)])
        assert default_image_size(str(saved(network))) == side
    for config, side in (
        ('{"model_type": "vit", "image_size": 384}', 384),
        ('{"class_name": "ViTBackbone", "config": {"image_shape": [96, 96, 3]}}', 96),
        ('{"model_type": "dinov2", "image_size": 518}', 224),
        ("{damaged", 224),
    ):
        (tmp_path / "config.json").write_text(config)
        assert default_image_size(str(tmp_path)) == side


def test_only_a_small_pretrained_network_trains_at_a_default_rate(saved):
    assert default_rate("resnet18", 0.1) == 0.1
    assert default_rate(str(saved(small_backbone())), 0.1) == 0.01
    large = saved(small_backbone(head=[keras.layers.Dense(n) for n in (5000, 40)]))
    for name in ("dinov2_small", "hf://timm/resnet50.a1_in1k", str(large)):
        with refused(r"slda_plus.*--learning_rate"):
            default_rate(name, 0.1)

    backbone = load_backbone(large, scaling="0_1")
    learner = SCR(backbone, memory=ReservoirBuffer(4, (16, 16, 3)))
    for unstated in ([], ["sgd"], [GPSPlus.default_optimizer()]):
        with pytest.raises(InputError, match="slda_plus"):
            learner.compile(*unstated)
    learner.compile(GPSPlus.default_optimizer(1e-5))
    backbone.trainable = False
    learner.compile("sgd")
