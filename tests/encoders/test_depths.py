"""Which layers are read, on networks whose right answer is known from how they were built."""

import itertools
import re

import keras
import numpy as np
import pytest
from keras import layers

from gps_keras import InputError, load_backbone
from gps_keras.encoders.backbones import Backbone
from tests.helpers import noise, refused

SHAPE = (16, 16, 3)
IMAGES = noise(2, *SHAPE).astype("float32") / 255


def chain(stack, shape=SHAPE):
    x = images = keras.Input(shape)
    for layer in stack:
        x = layer(x)
    return keras.Model(images, x)


def convolutions():
    return [layers.Conv2D(width, 3, 2, "same", activation="tanh") for width in (8, 16, 40)]


def as_backbone(network, side=16, **kwargs):
    return Backbone(network, side, [1.0] * 3, [0.0] * 3, **kwargs)


def stored_and_loaded(backbone, file, shape=SHAPE):
    chain([backbone], shape).save(file)
    return keras.saving.load_model(file).layers[-1]


def assert_same(actual, expected):
    for ours, theirs in zip(actual, expected, strict=True):
        np.testing.assert_allclose(ours, theirs, atol=1e-5, rtol=1e-4)


def nested_at_random(stack, generator):
    """The same layers, with runs of them wrapped in Sequential models, to any depth."""
    if len(stack) < 2 or generator.random() < 0.2:
        return stack
    cut = generator.integers(1, len(stack))
    halves = [nested_at_random(half, generator) for half in (stack[:cut], stack[cut:])]
    return [
        layer
        for half in halves
        for layer in ([keras.Sequential(half)] if generator.random() < 0.6 else half)
    ]


HEADS = {
    "none": lambda: [],
    "softmax": lambda: [layers.Dense(50, activation="softmax")],
    "softmax_layer": lambda: [layers.Dense(50), layers.BatchNormalization(), layers.Softmax()],
    "sigmoid": lambda: [layers.Dropout(0.5), layers.Dense(1), layers.Activation("sigmoid")],
    "logits": lambda: [layers.Dense(5)],
    "named": lambda: [layers.Dense(50, name="logits")],
    "regression": lambda: [layers.Dense(1), layers.Rescaling(100.0)],
}


@pytest.mark.parametrize(("seed", "head"), list(enumerate(HEADS)))
def test_nesting_input_size_and_head_change_nothing_that_is_read(seed, head, tmp_path):
    body = [*convolutions(), layers.GlobalAveragePooling2D()]
    stack = nested_at_random([*body, *HEADS[head]()], np.random.default_rng(seed))
    shape = (None, None, 3) if seed % 3 == 0 else SHAPE
    network = keras.Sequential([keras.Input(shape), *stack]) if seed % 2 else chain(stack, shape)
    expected = [IMAGES]
    for layer in body:
        expected.append(layer(expected[-1]))
    backbone = as_backbone(network)
    assert [name.split()[0] for name in backbone.layers_read[:3]] == [x.name for x in body[:3]]
    assert_same(backbone(IMAGES), expected[1:])
    assert_same(stored_and_loaded(backbone, tmp_path / "model.keras")(IMAGES), expected[1:])


def test_a_wide_linear_output_is_an_embedding_unless_it_was_compiled_as_scores(tmp_path):
    network = chain([*convolutions(), layers.GlobalAveragePooling2D(), layers.Dense(64)])
    widths = []
    for loss in (None, keras.losses.SparseCategoricalCrossentropy(from_logits=True)):
        network.compile(loss=loss)
        network.save(tmp_path / "net.keras")
        widths.append(load_backbone(tmp_path / "net.keras", scaling="0_1")(IMAGES)[-1].shape[1])
    assert widths == [64, 40]


def test_a_large_flattened_map_is_read_as_a_map():
    stack = [layers.Conv2D(32, 1), layers.Flatten(), layers.Dense(3, activation="softmax")]
    assert as_backbone(chain(stack))(IMAGES)[-1].shape == (2, 16, 16, 32)


def test_each_of_several_heads_is_left_off():
    body = chain([*convolutions(), layers.GlobalAveragePooling2D()])
    heads = {name: layers.Dense(3, activation="softmax")(body.output) for name in ("kind", "age")}
    assert_same(as_backbone(keras.Model(body.input, heads))(IMAGES), as_backbone(body)(IMAGES))


def test_a_stage_ends_after_its_block_and_not_inside_the_next():
    images = keras.Input(SHAPE)
    first = layers.Conv2D(8, 3, 2, "same", name="first")(images)
    branch = layers.Conv2D(16, 3, 2, "same")(layers.Conv2D(6, 1, name="bottleneck")(first))
    second = layers.Add(name="second")([branch, layers.Conv2D(16, 1, 2)(first)])
    read = as_backbone(keras.Model(images, second)).layers_read
    assert read == ["first (8x8x8)", "second (4x4x16)"]


def test_a_base_behind_preprocess_input_trains_as_it_does_in_its_network():
    base = chain([*convolutions(), layers.BatchNormalization()])
    images = keras.Input(SHAPE)
    scaled = keras.applications.mobilenet.preprocess_input(images)
    network = keras.Model(images, base(scaled, training=False))
    outputs = as_backbone(network)(IMAGES, training=True)
    assert len(outputs) == 3
    assert_same(outputs[-1:], [network(IMAGES, training=True)])


@pytest.mark.parametrize("nested", [False, True])
def test_a_part_that_was_built_to_train_gives_the_same_features_on_each_call(nested):
    noisy, last = layers.Dropout(0.5), layers.Conv2D(40, 3)
    part = keras.Sequential([keras.Input(SHAPE), noisy]) if nested else noisy
    backbone = as_backbone(chain([lambda x: part(x, training=True), last]))
    assert_same(backbone(IMAGES, training=False), [last(IMAGES)])
    assert not np.allclose(backbone(IMAGES, training=True)[-1], last(IMAGES))


def test_an_oblong_network_gets_images_of_its_own_size():
    assert as_backbone(chain(convolutions(), (16, 32, 3)))(IMAGES)[-1].shape == (2, 2, 4, 40)


def test_a_network_that_cannot_take_the_size_is_refused(tmp_path):
    chain([layers.Conv2D(8, 90)], (None, None, 3)).save(tmp_path / "net.keras")
    with refused(r"(?s)at 70 px.*--image_size"):
        load_backbone(tmp_path / "net.keras", SHAPE, "0_1")


def test_a_model_from_before_readings_were_numbered_keeps_its_layers(tmp_path):
    network = chain([*convolutions(), layers.GlobalAveragePooling2D(), layers.Dense(5)])
    config = as_backbone(network).get_config()
    del config["reading"], config["logits"]
    earlier = Backbone.from_config(config)
    earlier.set_weights(network.get_weights())
    for backbone in (earlier, stored_and_loaded(earlier, tmp_path / "model.keras")):
        assert_same(backbone(IMAGES)[-1:], [network(IMAGES)])
    with pytest.raises(InputError, match="Upgrade"):
        Backbone.from_config(earlier.get_config() | {"reading": 99})


# The smallest member of each family, with the widths of its last stage and of its last features.
FAMILIES = {
    "ConvNeXtTiny": (768, 768),
    "DenseNet121": (1024, 1024),
    "EfficientNetB0": (1280, 1280),
    "EfficientNetV2B0": (1280, 1280),
    "InceptionResNetV2": (1536, 1536),
    "InceptionV3": (2048, 2048),
    "MobileNet": (1024, 1024),
    "MobileNetV2": (1280, 1280),
    "MobileNetV3Small": (576, 1024),
    "NASNetMobile": (1056, 1056),
    "ResNet50": (2048, 2048),
    "ResNet50V2": (2048, 2048),
    "VGG16": (512, 4096),
    "Xception": (2048, 2048),
}


def test_every_family_of_keras_applications_is_listed():
    def family(name):
        return re.sub(r"\d{2,}|B\d|(Tiny|Small|Base|X?Large|(?<=Net)Mobile|[SML])$", "", name)

    models = [name for name in dir(keras.applications) if name[0].isupper()]
    assert set(map(family, models)) == set(map(family, FAMILIES))


@pytest.mark.slow
@pytest.mark.parametrize("name", FAMILIES)
def test_a_family_is_read_at_each_stage_with_or_without_its_top(name, tmp_path):
    build, side = getattr(keras.applications, name), 128
    shape, (width, features) = (side, side, 3), FAMILIES[name]
    # For an unknown size, Keras builds a NASNet that runs on no image.
    any_size = shape if name == "NASNetMobile" else (None, None, 3)
    bare = build(weights=None, include_top=False, input_shape=any_size)
    stages = [x.shape[1:] for x in as_backbone(bare, side).tapped.outputs]
    assert stages[-1] == tuple(bare(keras.Input(shape)).shape[1:]) and stages[-1][2] == width
    # Each stage has about half the side of the one before.
    assert len(stages) == 4
    assert all(1.7 < a[0] / b[0] <= 3 for a, b in itertools.pairwise(stages))

    backbone = as_backbone(build(weights=None, input_shape=shape, classes=5), side)
    images = noise(2, *shape).astype("float32")
    outputs = backbone(images)
    assert [tuple(x.shape[1:]) for x in outputs[:-1]] == stages
    assert outputs[-1].shape[-1] == features
    loaded = stored_and_loaded(backbone, tmp_path / "model.keras", shape)
    assert loaded.layers_read == backbone.layers_read
    for ours, theirs in zip(loaded(images), outputs, strict=True):
        np.testing.assert_array_equal(ours, theirs)
