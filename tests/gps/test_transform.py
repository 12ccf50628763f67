import numpy as np
import pytest
import tensorflow as tf

from gps_keras import InputError, gps_transform
from tests.helpers import noise

IMAGES, LABELS = noise(6, 8, 8, 3), np.arange(6)


def shrunk(elements, seed=0):
    return tf.data.Dataset.from_tensor_slices(elements).batch(6).apply(gps_transform(2, seed))


def test_only_the_image_changes_whatever_holds_it():
    alone = shrunk(IMAGES).get_single_element().numpy()
    cells = IMAGES.reshape(6, 4, 2, 4, 2, 3)
    assert (cells == alone[:, :, None, :, None]).all(-1).any((2, 4)).all()
    pair = shrunk((IMAGES, LABELS)).get_single_element()
    named = shrunk({"image": IMAGES, "label": LABELS}).get_single_element()
    for images, labels in (pair, (named["image"], named["label"])):
        np.testing.assert_array_equal(images, alone, strict=True)
        np.testing.assert_array_equal(labels, LABELS)


def test_passes_differ_and_repeat_with_the_seed():
    def two_passes(seed):
        dataset = shrunk(IMAGES, seed)
        return np.stack([next(iter(dataset)) for _ in range(2)])

    passes = two_passes(0)
    assert not np.array_equal(*passes)
    assert not np.array_equal(passes, two_passes(1))
    np.testing.assert_array_equal(passes, two_passes(0))


def test_single_images_each_get_their_own_draw():
    copies = tf.data.Dataset.from_tensors(IMAGES[0]).repeat(2).apply(gps_transform(2, 0))
    assert len(copies) == 2
    assert not np.array_equal(*copies)


def test_a_dict_without_an_image_is_refused():
    with pytest.raises(InputError, match="'image'"):
        shrunk({"picture": IMAGES})
