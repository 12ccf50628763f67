"""Small images, encoders and learners that several test modules share."""

import contextlib
import re
from pathlib import Path

import keras
import numpy as np
import pytest
import tensorflow as tf
from PIL import Image

import gps_keras
from gps_keras.methods.table import METHODS, Method
from gps_keras.storage.keras_files import load_keras
from gps_keras.storage.run_folder import find_model
from gps_keras.utils.errors import InputError

SHAPE = (8, 8, 3)
# Small enough for a test's few steps to summarise and to update the Fisher values.
QUICK = {"ssd": {"queue_size": 10, "interval": 1, "filters": 4}, "ewc": {"interval": 2}}


def noise(*shape, seed=0):
    return np.random.default_rng(seed).integers(0, 256, shape, dtype=np.uint8)


def patterned(labels, size=8, seed=0):
    """Noisy images around a colour that depends on the label alone."""
    colours = np.stack([np.random.default_rng(int(c)).integers(40, 216, 3) for c in labels])
    spread = np.random.default_rng(seed).integers(-40, 40, (len(labels), size, size, 3))
    return (colours[:, None, None] + spread).astype(np.uint8)


def stream(labels, batch_size=4, seed=0):
    labels = np.asarray(labels)
    return tf.data.Dataset.from_tensor_slices((patterned(labels, seed=seed), labels)).batch(
        batch_size
    )


def write_classes(root, classes, train=12, test=6, size=8):
    """Writes {name: label} as class folders."""
    for split, count in (("train", train), ("test", test)):
        for name, label in classes.items():
            (root / split / name).mkdir(parents=True)
            for index, image in enumerate(patterned([label] * count, size, seed=count + label)):
                Image.fromarray(image).save(root / split / name / f"{index}.png")
    return root


def small_encoder(shape=SHAPE, seed=0):
    def start(offset):
        return keras.initializers.GlorotUniform(seed + offset)

    return keras.Sequential(
        [
            keras.Input(shape),
            keras.layers.Conv2D(6, 3, padding="same", use_bias=False, kernel_initializer=start(1)),
            keras.layers.BatchNormalization(momentum=0.5),
            keras.layers.ReLU(),
            keras.layers.GlobalAveragePooling2D(),
            keras.layers.Dense(8, kernel_initializer=start(2)),
        ]
    )


def small_gps(shape=SHAPE, budget=6, factor=2, **kwargs):
    memory = gps_keras.ReservoirBuffer(budget, shape, factor)
    return gps_keras.SCR(small_encoder(shape), memory=memory, **kwargs)


def small_gps_plus(shape=SHAPE, budget=6, factor=2, max_classes=8, **kwargs):
    codec = gps_keras.DCTCodec(shape, factor)
    memory = gps_keras.BalancedBuffer(budget, codec=codec, max_classes=max_classes)
    return gps_keras.GPSPlus(small_encoder(codec.input_shape), memory=memory, **kwargs)


def compiled(learner, xla=False):
    learner.compile(optimizer=keras.optimizers.SGD(0.05), jit_compile=xla)
    return learner


def use_small_encoders(patch):
    """Makes runs in this process build the small encoder in place of the ResNet."""

    def builder(make, **extra):
        return lambda recipe: make(
            recipe.image_shape,
            recipe.buffer,
            recipe.factor,
            replay_batch_size=recipe.replay_batch_size,
            seed=recipe.seed,
            **extra,
        )

    patch.setattr(
        "gps_keras.core.learner.reduced_resnet18",
        lambda shape, seed, **_: small_encoder(shape, seed),
    )
    plus = METHODS["gps_plus"]
    patch.setitem(METHODS, "gps", Method(builder(small_gps), 4, learning_rate=0.01))
    patch.setitem(
        METHODS,
        "gps_plus",
        Method(builder(small_gps_plus, max_classes=4), 4, True, plus.learning_rate, plus.optimizer),
    )


def small_backbone(side=16, *first, head=()):
    """Three resolutions of random convolutions."""
    x = images = keras.Input((side, side, 3))
    stages = [
        keras.layers.Conv2D(
            n, 3, 2, "same", activation="tanh", kernel_initializer=keras.initializers.HeNormal(n)
        )
        for n in (6, 8, 12)
    ]
    for layer in (*first, *stages, keras.layers.GlobalAveragePooling2D(), *head):
        x = layer(x)
    return keras.Model(images, x)


def load_learner(path):
    return load_keras(find_model(Path(path)))


@contextlib.contextmanager
def refused(words):
    """An `InputError` that has these words as a command prints it."""
    with pytest.raises(InputError) as caught:
        yield caught
    assert re.search(words, caught.value.message.as_flags), caught.value.message.as_flags
