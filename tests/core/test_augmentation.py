import colorsys
import itertools

import numpy as np
import pytest
import tensorflow as tf
from PIL import Image

from gps_keras.core.augmentation import Augmentation, draw_boxes, jitter_colours, resized_crop
from gps_keras.core.draws import Draws
from tests.helpers import noise


def test_crops_match_pillow():
    images = noise(6, 12, 10, 1).astype(np.float32) / 255
    boxes, flip = draw_boxes(6, 12, 10, 0.2, Draws(0)), np.arange(6) % 2 == 1
    crops = resized_crop(tf.constant(images), boxes, tf.constant(flip))
    for image, box, flipped, crop in zip(
        images, boxes.numpy().astype(int), flip, crops, strict=True
    ):
        top, left, height, width = box
        part = Image.fromarray(image[top : top + height, left : left + width, 0])
        expected = np.asarray(part.resize((10, 12), Image.Resampling.BILINEAR))
        np.testing.assert_allclose(crop[..., 0], expected[:, :: -1 if flipped else 1], atol=1e-5)


def test_boxes_cover_the_allowed_range_and_stay_inside():
    top, left, height, width = draw_boxes(5000, 100, 100, 0.2, Draws(0)).numpy().T
    assert (top.min(), left.min(), (top + height).max(), (left + width).max()) == (0, 0, 100, 100)
    assert 1900 < (height * width).min() < 2050
    assert (height * width).max() > 9500
    assert np.abs(np.log(width / height)).max() == pytest.approx(np.log(4 / 3), abs=0.03)


@pytest.mark.parametrize("xla", [False, True])
def test_colour_jitter_matches_colorsys_in_every_order(xla):
    images = noise(2, 2, 2, 3).astype(np.float32) / 255
    changes = np.array([[0.2, -0.3, 0.4, 0.08], [-0.1, 0.4, -0.3, -0.1]], np.float32)

    def by_hand(pixel, change, order):
        for step in order:
            h, s, v = colorsys.rgb_to_hsv(*pixel)
            options = [
                pixel + change[0],
                pixel * (1 + change[1]),
                colorsys.hsv_to_rgb(h, min(s * (1 + change[2]), 1), v),
                colorsys.hsv_to_rgb((h + change[3]) % 1, s, v),
            ]
            pixel = np.clip(options[step], 0, 1)
        return pixel

    jitter = tf.function(jitter_colours, jit_compile=True, autograph=False)
    for order in itertools.permutations(range(4)):
        actual = jitter(images, changes, tf.constant(order), xla=xla).numpy()
        for index in np.ndindex(2, 2, 2):
            expected = by_hand(images[index].astype(float), changes[index[0]], order)
            np.testing.assert_allclose(actual[index], expected, atol=1e-5)


def test_each_image_gets_its_own_coins():
    colour = np.array([0.6, 0.5, 0.3], np.float32)
    views = Augmentation()(tf.constant(np.tile(colour, (4000, 4, 4, 1))), Draws(0)).numpy()[:, 0, 0]
    assert np.mean(np.ptp(views, axis=1) < 1e-6) == pytest.approx(0.2, abs=0.03)
    assert np.mean(np.abs(views - colour).max(1) < 1e-5) == pytest.approx(0.2 * 0.8, abs=0.03)


def test_blending_jitter_equals_torchvisions_definitions():
    images = np.random.default_rng(0).random((2, 4, 4, 3))
    changes = np.array([[0.3, -0.2, 0.4, 0], [-0.4, 0.35, -0.3, 0]])
    brightness, contrast, saturation = 1 + changes.T[:3, :, None, None, None]

    def grey(images):
        return images @ np.array([[0.299], [0.587], [0.114]])

    expected = np.clip(saturation * images + (1 - saturation) * grey(images), 0, 1)
    expected = np.clip(brightness * expected, 0, 1)
    mean = grey(expected).mean((1, 2), keepdims=True)
    expected = np.clip(contrast * expected + (1 - contrast) * mean, 0, 1)
    arguments = tf.constant(images, tf.float32), tf.constant(changes, tf.float32), [2, 0, 3, 1]
    np.testing.assert_allclose(jitter_colours(*arguments, blends=True), expected, atol=1e-5)


def test_a_shared_draw_treats_equal_images_alike():
    images = tf.tile(tf.random.stateless_uniform([1, 8, 8, 3], [0, 0]), [5, 1, 1, 1])
    shared, apart = (Augmentation(shared=s)(images, Draws(0)).numpy() for s in (True, False))
    assert np.ptp(shared, axis=0).max() < 1e-6 < np.ptp(apart, axis=0).max()
    assert not np.allclose(shared, images)
