import numpy as np
import pytest
import tensorflow as tf

from gps_keras.networks.heads import pooled_to
from gps_keras.networks.patches import PatchBank
from tests.helpers import noise


def test_features_equal_a_float64_loop_over_normalised_patches():
    images, bank = noise(1, 32, 32, 3), PatchBank(3)
    features = np.reshape(bank(images / np.float32(255)), (2, 2, 2, 3))
    kernel, sums = bank.kernel.numpy().reshape(75, 3), np.zeros((2, 2, 2, 3))
    for row, column in np.ndindex(28, 28):
        patch = images[0, row : row + 5, column : column + 5].ravel().astype(float)
        response = (patch - patch.mean()) / np.sqrt(patch.var() + 10) @ kernel + bank.bias.numpy()
        sums[row // 14, column // 14] += np.maximum([response - 0.5, -response - 0.5], 0)
    np.testing.assert_allclose(features, np.sqrt(sums / 196), atol=1e-3)


@pytest.mark.parametrize(
    "first",
    [np.full((2, 9, 9, 3), 0.5), noise(1, 40, 40, 1).repeat(3, 3) / 255],
    ids=["flat", "grey"],
)
def test_poor_first_images_leave_it_able_to_see_colour(first):
    bank = PatchBank(16)
    bank.build(first.shape)
    bank.adapt(first)
    image = noise(1, 32, 32, 3) / np.float32(255)
    plain, swapped = bank(image).numpy(), bank(image[..., ::-1]).numpy()
    assert np.isfinite(plain).all()
    assert np.abs(plain - swapped).mean() > 0.01


def test_pooling_to_a_grid_averages_by_area():
    maps = np.random.default_rng(0).normal(size=(2, 7, 3, 2))
    expected = maps.repeat(4, 1).repeat(4, 2).reshape(2, 4, 7, 4, 3, 2).mean((2, 4))
    np.testing.assert_allclose(pooled_to(tf.constant(maps), 4), expected)
