import numpy as np
import pytest
import tensorflow as tf
from scipy import fft

from gps_keras import BalancedBuffer, DCTCodec
from gps_keras.gps_plus.bits import allocate, pack, unpack
from tests.helpers import noise

pytestmark = pytest.mark.optimised_graphs

SHAPES = [(32, 32, 3), (33, 27, 3), (28, 28, 1), (84, 84, 3), (14, 30, 4)]


def natural(shape, count=4):
    """Images whose spectrum falls with frequency, and whose planes are alike."""
    height, width, _ = shape
    random = np.random.default_rng(0)
    spectrum = random.normal(size=(count, height, width, 1))
    spectrum = spectrum + 0.3 * random.normal(size=(count, *shape))
    spectrum /= (1 + np.hypot(*np.ogrid[:height, :width]))[..., None] ** 1.4
    images = fft.idctn(spectrum, axes=(1, 2), norm="ortho")
    return np.clip(128 + 45 * images / images.std(), 0, 255).astype(np.uint8)


def halved(images):
    count, height, width, channels = images.shape
    cells = images[:, : height // 2 * 2, : width // 2 * 2]
    return cells.reshape(count, height // 2, 2, width // 2, 2, channels).mean((2, 4)) / 255


def psnr(images, bits_per_pixel):
    codec = DCTCodec(images.shape[1:], 2, bits_per_pixel)
    return -10 * np.log10(np.mean((codec.decode(codec.encode(images)) - halved(images)) ** 2))


@pytest.mark.parametrize("seed", range(8))
def test_packing_matches_a_big_integer(seed):
    random = np.random.default_rng(seed)
    widths = random.integers(1, 9, 30).astype(np.int32)
    fields = random.integers(0, 2**widths, (2, 30)).astype(np.int32)
    size = -(-int(widths.sum()) // 8)
    codes = pack(fields, widths, size)
    for row, code in zip(fields, codes.numpy(), strict=True):
        number = sum(int(v) << int(widths[:i].sum()) for i, v in enumerate(row))
        assert code.tobytes() == number.to_bytes(size, "little")
    np.testing.assert_array_equal(unpack(codes, widths), fields)


@pytest.mark.parametrize("shape", SHAPES)
def test_codes_have_the_stated_size_and_improve_with_it(shape):
    images = natural(shape)
    codes = DCTCodec(shape).encode(images).numpy()
    assert codes.dtype == np.uint8
    assert codes.shape == (4, int(2.5 * (shape[0] // 2) * (shape[1] // 2) / 8))
    assert 23 < psnr(images, 2.5) < psnr(images, 5) - 2 < psnr(images, 12) - 4


@pytest.mark.parametrize("shape", [*SHAPES, (2, 2, 3), (3, 7, 1), (4, 4, 3)])
def test_flat_images_come_back_exactly_within_the_budget(shape):
    colours = np.concatenate([noise(2, shape[-1]), [[0] * shape[-1], [255] * shape[-1]]])
    images = np.broadcast_to(colours[:, None, None].astype(np.uint8), (4, *shape))
    memory = BalancedBuffer(4, codec=DCTCodec(shape))
    memory.add(images, np.arange(4))
    np.testing.assert_allclose(memory.read(tf.range(4)), halved(images), atol=1e-6)
    assert memory.codes.numpy().nbytes <= 4 * np.prod(shape)


def test_grey_images_stay_grey():
    codec = DCTCodec((32, 32, 3))
    images = natural((32, 32, 1)).repeat(3, -1)
    assert np.ptp(codec.decode(codec.encode(images)), axis=-1).max() < 1e-6
    assert psnr(images, 2.5) > 24


def test_a_code_is_read_as_the_format_says():
    """Stored memories depend on this layout: means, gains, then coefficients, strongest first."""
    plan = allocate((16, 16, 3), 80)
    assert (plan.bands, np.bincount(plan.bits).tolist()) == (5, [0, 158, 108, 39, 17, 3, 2])
    code = noise(1, 80)
    code[0, :3], code[0, 3:8] = 128, 0b01100110
    number = int.from_bytes(code.tobytes(), "little") >> 24
    levels = [number >> 6 * band & 63 for band in range(plan.bands)]
    number >>= 6 * plan.bands
    steps = [1.596, 0.9957, 0.5860, 0.3352, 0.1881, 0.1041, 0.0569, 0.0308]
    spectrum = np.zeros(768)
    for index, bits, band in zip(plan.index, plan.bits.tolist(), plan.band, strict=True):
        radius = np.hypot(index % 256 // 16, index % 16) + 0.5
        amplitude = 16 * (radius**-1.3 if index < 256 else 0.3 * radius**-1.5)
        cell = number % 2**bits - 2 ** (bits - 1) + 0.5
        spectrum[index] = cell * steps[bits - 1] * amplitude * 2 ** ((levels[band] - 50) / 4)
        number >>= bits
    y, cb, cr = fft.idctn(spectrum.reshape(3, 16, 16), axes=(1, 2), norm="ortho")
    rgb = np.stack([y + 1.402 * cr, y - 0.344136 * cb - 0.714136 * cr, y + 1.772 * cb], -1)
    expected = np.clip(rgb + 128 / 255, 0, 1)
    np.testing.assert_allclose(DCTCodec((32, 32, 3)).decode(code)[0], expected, atol=1e-4)


def test_stream_images_are_learnt_as_they_would_be_replayed():
    images = natural((32, 32, 3))
    memory = BalancedBuffer(1, codec=DCTCodec((32, 32, 3)))
    memory.add(images, np.arange(4))
    np.testing.assert_array_equal(memory.codec.training_view(images), memory.read(tf.range(4)))
    assert np.abs(memory.codec.training_view(images) - halved(images)).max() > 0.01


def test_it_runs_under_xla():
    codec, images = DCTCodec((33, 27, 3)), natural((33, 27, 3))

    def round_trip(images):
        return codec.decode(codec.encode(images))

    under_xla = tf.function(round_trip, jit_compile=True, autograph=False)(images)
    np.testing.assert_allclose(under_xla, round_trip(images), atol=1e-3)
