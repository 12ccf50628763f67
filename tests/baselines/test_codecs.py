"""Thumbnails and their way back to full size, against loops in float64."""

import keras
import numpy as np
import pytest
import tensorflow as tf

import gps_keras
from gps_keras import GPSCodec, InputError, MeanCodec, MiddleCodec, ReservoirBuffer
from tests.helpers import SHAPE, compiled, noise, patterned, small_encoder


def stored(codec, images, labels=None):
    memory = ReservoirBuffer(len(images), codec=codec)
    memory.add(images, np.zeros(len(images), int) if labels is None else labels)
    return memory


@pytest.mark.parametrize(("shape", "factor"), [((8, 8, 3), 2), ((11, 7, 1), 3), ((9, 14, 3), 4)])
def test_the_mean_and_the_middle_of_each_cell_take_the_bytes_of_a_grid_sample(shape, factor):
    images = noise(3, *shape)
    sample, mean, middle = (
        stored(kind(shape, factor), images) for kind in (GPSCodec, MeanCodec, MiddleCodec)
    )
    assert sample.codes.shape == mean.codes.shape == middle.codes.shape
    means, middles = mean.codes.numpy(), middle.codes.numpy()
    for n, row, column in np.ndindex(3, shape[0] // factor, shape[1] // factor):
        cell = images[n, row * factor :, column * factor :][:factor, :factor]
        assert np.abs(means[n, row, column] - cell.mean((0, 1))).max() <= 0.5
        assert (middles[n, row, column] == cell[factor // 2, factor // 2]).all()


@pytest.mark.parametrize("xla", [False, True])
@pytest.mark.parametrize(("shape", "factor"), [((8, 8, 3), 2), ((11, 7, 1), 3)])
def test_bilinear_thumbnails_interpolate_between_the_centres_of_the_cells(shape, factor, xla):
    codec = GPSCodec(shape, factor, enlarge="bilinear")
    expected = (codes := noise(2, *codec.code_shape)) / 255
    for axis in (1, 2):
        centres = factor * np.arange(codes.shape[axis]) + (factor - 1) / 2
        pixels = np.arange(shape[axis - 1])
        weights = [np.interp(pixels, centres, one) for one in np.eye(len(centres))]
        expected = np.moveaxis(np.tensordot(expected, weights, (axis, 0)), -1, axis)
    decode = tf.function(codec.decode, jit_compile=xla, autograph=False)
    np.testing.assert_allclose(decode(codes), expected, atol=1e-6)


def test_enlarged_replay_draws_single_thumbnails_from_as_many_slots():
    memory = stored(GPSCodec(SHAPE, replay="enlarged"), noise(3, *SHAPE), np.arange(3))
    assert memory.slots == 12
    replay = memory.sample(5)
    assert sorted(replay.labels.numpy()) == [0, 1, 2]
    thumbnails = memory.codes.numpy()[replay.labels]
    np.testing.assert_allclose(replay.images, thumbnails.repeat(2, 1).repeat(2, 2) / 255)


@pytest.mark.parametrize("kind", [GPSCodec, MeanCodec, MiddleCodec])
def test_forgetting_an_image_finds_its_thumbnail_and_no_other(kind):
    images = noise(4, *SHAPE)
    memory = stored(kind(SHAPE), images)
    kept = memory.codes.numpy()[[0, 1, 3]]
    memory.discard(images[2:3], np.array([0]))
    np.testing.assert_array_equal(memory.codes.numpy()[: memory.exemplars], kept)


def test_a_saved_learner_keeps_its_codec(tmp_path):
    codec = MeanCodec(SHAPE, replay="enlarged", enlarge="bilinear")
    learner = compiled(gps_keras.SCR(small_encoder(), memory=ReservoirBuffer(4, codec=codec)))
    images = patterned([0, 1, 0, 1])
    learner.memory.add(images, np.array([0, 1, 0, 1]))
    learner.save(tmp_path / "learner.keras")
    loaded = keras.saving.load_model(tmp_path / "learner.keras")
    own = loaded.memory.codec
    assert (type(own), own.replay, own.enlarge) == (MeanCodec, "enlarged", "bilinear")
    np.testing.assert_allclose(loaded(images), learner(images), atol=1e-6)


@pytest.mark.parametrize("name", ["replay", "enlarge"])
def test_an_unknown_choice_is_refused(name):
    with pytest.raises(InputError, match=f"{name} must be .* or .*, but is 'bicubic'"):
        GPSCodec(SHAPE, **{name: "bicubic"})
