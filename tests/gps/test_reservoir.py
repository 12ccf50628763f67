import numpy as np
import pytest
import tensorflow as tf
from scipy import stats

from gps_keras import InputError, ReservoirBuffer
from gps_keras.core.draws import Draws


def flat(values, size=4):
    return np.broadcast_to(
        np.asarray(values, np.uint8)[:, None, None, None], (len(values), size, size, 3)
    )


@pytest.mark.parametrize("batch_size", [1, 4, 7])
def test_every_subset_is_equally_likely_whatever_the_batch_size(batch_size):
    memory = ReservoirBuffer(2, (1, 1, 3), factor=1)

    @tf.function(jit_compile=True, autograph=False)
    def trial(number):
        memory.seen.assign(0)
        draws = Draws(batch_size, number)
        for start in range(0, 7, batch_size):
            items = np.arange(start, min(start + batch_size, 7))
            memory.add(flat(items, 1), items, draws)
        return tf.identity(memory.labels.value)

    kept = np.sort([trial(tf.constant(number)) for number in range(2100)])
    subsets, counts = np.unique(kept, axis=0, return_counts=True)
    assert len(subsets) == 21
    assert stats.chisquare(counts).pvalue > 1e-3


@pytest.mark.parametrize("xla", [False, True])
def test_writing_matches_a_loop_when_slots_clash(xla):
    memory, expected = ReservoirBuffer(5, (4, 4, 3), factor=1), np.full(5, -1)
    write = tf.function(memory.write, jit_compile=xla, autograph=False)
    random = np.random.default_rng(0)
    for _ in range(30):
        slots, items = random.integers(0, 6, 6), random.integers(1, 256, 6)
        write(slots, flat(items), items)
        for slot, item in zip(slots[slots < 5], items[slots < 5], strict=True):
            expected[slot] = item
        np.testing.assert_array_equal(memory.labels.numpy(), expected)
        np.testing.assert_array_equal(memory.codes.numpy(), flat(np.maximum(expected, 0)))


@pytest.mark.parametrize(("size", "factor"), [(32, 1), (32, 2), (32, 3), (84, 7), (9, 2)])
def test_it_has_k_f_squared_slots_of_one_byte_a_value(size, factor):
    memory = ReservoirBuffer(3, (size, size, 3), factor)
    memory.add(flat(np.zeros(200), size), np.zeros(200))
    assert memory.exemplars == 3 * factor**2
    assert memory.codes.numpy().dtype == np.uint8
    assert memory.used_bytes == memory.codes.numpy().nbytes <= memory.budget_bytes == 9 * size**2


def test_a_mosaic_is_four_different_thumbnails_of_its_class():
    memory = ReservoirBuffer(6, (5, 5, 3), factor=2)
    labels = np.array([0] * 9 + [1] * 3 + [2] * 4)
    memory.add(flat(np.arange(16), 5), labels)
    replay = memory.sample(10, Draws(0))
    assert sorted(replay.labels.numpy()) == [0, 0, 2]
    mosaics = np.round(replay.images.numpy()[..., 0] * 255).astype(int)
    items = mosaics[:, :4:2, :4:2]
    np.testing.assert_array_equal(mosaics, items.repeat([2, 3], 1).repeat([2, 3], 2))
    assert (labels[items] == replay.labels.numpy()[:, None, None]).all()
    assert len(np.unique(items)) == 12


def test_bad_sizes_are_refused_on_construction():
    with pytest.raises(InputError, match="budget"):
        ReservoirBuffer(0, (8, 8, 3))
    with pytest.raises(InputError, match="larger than the image"):
        ReservoirBuffer(1, (8, 8, 3), factor=9)
    with pytest.raises(InputError, match=r"\(H, W, C\)"):
        ReservoirBuffer(1, (8, 8))
