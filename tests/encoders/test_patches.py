import numpy as np
import pytest
import tensorflow as tf
from scipy import stats

from gps_keras.encoders.heads import pooled_to
from gps_keras.encoders.patches import PatchBank
from tests.helpers import noise


@pytest.mark.parametrize(("cells", "blur"), [(2, 0), (3, 0.43)])
def test_features_equal_a_float64_loop_over_normalised_patches(cells, blur):
    images, bank = noise(1, 32, 32, 3), PatchBank(3, cells=cells, blur=blur)
    features = np.reshape(bank(images / np.float32(255)), (cells, cells, 2, 3))
    kernel, maps = bank.kernel.numpy().reshape(75, 3), np.zeros((28, 28, 2, 3))
    for row, column in np.ndindex(28, 28):
        patch = images[0, row : row + 5, column : column + 5].ravel().astype(float)
        response = (patch - patch.mean()) / np.sqrt(patch.var() + 10) @ kernel + bank.bias.numpy()
        maps[row, column] = np.maximum([response - 0.5, -response - 0.5], 0)
    places, width = np.moveaxis(np.mgrid[:28, :28], 0, 2), 28 / cells
    for cell in np.ndindex(cells, cells):
        weights = (places // width == cell).all(2)
        if blur:
            centre = (np.array(cell) + 0.5) * width - 0.5
            weights = stats.multivariate_normal(centre, (blur * width) ** 2).pdf(places)
        mean = np.average(maps.reshape(784, 2, 3), 0, weights.ravel())
        np.testing.assert_allclose(features[cell], np.sqrt(mean), atol=2e-3)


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
