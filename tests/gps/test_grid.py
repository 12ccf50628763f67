import numpy as np
import pytest
import tensorflow as tf
from scipy import stats

from gps_keras import InputError, grid_concat, upsample
from gps_keras.core.draws import Draws
from gps_keras.gps.sampling import grid_sample
from tests.helpers import noise


def coordinates(count, height, width):
    """Images whose pixels hold their own (image, row, column)."""
    return np.stack(np.indices((count, height, width)), -1)


@pytest.mark.parametrize("seed", range(12))
def test_each_pixel_is_a_whole_pixel_of_its_own_cell(seed):
    random = np.random.default_rng(seed)
    factor = int(random.integers(1, 6))
    height, width = random.integers(factor, 24, 2)
    sampled = grid_sample(coordinates(3, height, width), factor, Draws(seed)).numpy()
    cells = sampled // [1, factor, factor]
    np.testing.assert_array_equal(cells, coordinates(3, height // factor, width // factor))


def test_places_are_uniform_and_independent_between_cells_and_images():
    sampled = grid_sample(coordinates(4000, 6, 6), 3, Draws(0)).numpy()
    place = sampled[..., 1] % 3 * 3 + sampled[..., 2] % 3
    pairs = [
        (place[:, 0, 0], place[:, 0, 1]),
        (place[:, 0, 0], place[:, 1, 0]),
        (place[::2], place[1::2]),
    ]
    for first, second in pairs:
        assert stats.chisquare(np.bincount((first * 9 + second).ravel())).pvalue > 1e-3


def test_xla_draws_the_same_pixels():
    def sample(images):
        return grid_sample(images, 2, Draws(3, 5))

    images = noise(4, 9, 8, 3)
    np.testing.assert_array_equal(tf.function(sample, jit_compile=True)(images), sample(images))


@pytest.mark.parametrize("factor", [1, 2, 3])
def test_mosaics_match_a_block_matrix(factor):
    tiles = noise(2, factor**2, 3, 4, 2)
    expected = [
        np.vstack([np.hstack(group[row * factor : (row + 1) * factor]) for row in range(factor)])
        for group in tiles
    ]
    np.testing.assert_array_equal(grid_concat(tiles), np.stack(expected), strict=True)
    np.testing.assert_array_equal(grid_concat(tiles[1]), expected[1])


def test_upsampling_repeats_pixels():
    images = noise(2, 3, 4, 3)
    np.testing.assert_array_equal(
        upsample(images, 3), images.repeat(3, 1).repeat(3, 2), strict=True
    )
    np.testing.assert_array_equal(upsample(images[0], 2), images[0].repeat(2, 0).repeat(2, 1))


def test_a_size_that_the_factor_does_not_divide_repeats_the_edge():
    tiles = noise(4, 3, 3, 1)
    for enlarge in (
        lambda *size: grid_concat(tiles, *size),
        lambda *size: upsample(tiles[0], 2, *size),
    ):
        expected = np.pad(enlarge(), [(0, 1), (0, 0), (0, 0)], "edge")
        np.testing.assert_array_equal(enlarge((7, 6)), expected)


def test_bad_shapes_are_named():
    with pytest.raises(InputError, match="larger than the image"):
        grid_sample(noise(1, 3, 8, 3), 4, Draws(0))
    with pytest.raises(InputError, match=r"\(H, W, C\)"):
        upsample(noise(8, 8), 2)
    with pytest.raises(InputError, match=r"f\*f"):
        grid_concat(noise(3, 4, 4, 3))
