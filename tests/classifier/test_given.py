"""Images and labels as Python programs hold them are read rightly, or refused by name."""

import array
import enum
import io
import mmap
import struct
import tempfile
import tracemalloc

import numpy as np
import pytest
import tensorflow as tf
from PIL import Image, ImageSequence

from gps_keras import InputError
from tests.classifier.pets import picture, pictures

pytestmark = pytest.mark.filterwarnings("ignore:There are too few images")
CAT, KINDS = picture("cat", 50), ["cat", "dog", "fox"]


@pytest.fixture(scope="module")
def pets(blank):
    (model := blank()).learn([picture(x, n) for x in KINDS for n in range(4)], sorted(KINDS * 4))
    return model


def encoded(image, format="PNG", **options):
    image.save(file := io.BytesIO(), format, **options)
    return file.getvalue()


def test_an_iterator_may_reuse_its_image(blank, pets):
    def camera():
        frame = np.empty_like(CAT)
        for kind in KINDS * 4:
            frame[:] = picture(kind, len(seen))
            seen.append(kind)
            yield frame

    seen = []
    assert [x.label for x in pets.predict(camera())] == seen
    assert blank().learn(camera(), iter(KINDS * 4)).learned == 12
    first, *rest = (Image.fromarray(picture(kind, 50)) for kind in KINDS)
    with Image.open(io.BytesIO(encoded(first, "TIFF", save_all=True, append_images=rest))) as pages:
        assert [x.label for x in pets.predict(ImageSequence.Iterator(pages))] == KINDS


def test_a_stream_is_not_held_in_memory(blank, pets):
    def frames():
        return (np.full((400, 400, 3), n, np.uint8) for n in range(100))

    model = blank()
    for call in (
        lambda: pets.predict(frames()),
        lambda: pets.features(frames()),
        lambda: pets.evaluate(frames(), "cat"),
        lambda: model.learn(frames(), "cat"),
        lambda: model.learn(frames(), "dog"),
        lambda: model.forget(images=frames()),
    ):
        tracemalloc.start()
        try:
            call()
            assert tracemalloc.get_traced_memory()[1] < 25 * 400 * 400 * 3
        finally:
            tracemalloc.stop()


def test_any_buffer_of_a_files_bytes_works(pets):
    content = encoded(Image.fromarray(CAT))
    with tempfile.NamedTemporaryFile() as file:
        file.write(content)
        file.flush()
        forms = [bytearray(content), memoryview(content), array.array("B", content), file]
        forms += [np.frombuffer(content, np.uint8), mmap.mmap(file.fileno(), 0), memoryview(CAT)]
        forms += [tf.constant(content), tf.constant(CAT), np.asfortranarray(CAT)]
        for form in forms:
            np.testing.assert_array_equal(pets.features(form), pets.features(CAT))
        np.testing.assert_array_equal(pets.features(forms), pets.features([CAT] * len(forms)))


@pytest.mark.parametrize("mode", ["1", "L", "LA", "P", "RGBA", "CMYK", "I;16"])
def test_a_pil_image_is_read_as_its_file_and_left_alone(pets, mode):
    random = np.random.default_rng(0)
    pixels = random.integers(0, 256, (20, 30, 4), np.uint8)
    deep = random.integers(0, 4096, (20, 30), np.uint16)
    image = Image.fromarray(deep) if mode == "I;16" else Image.fromarray(pixels).convert(mode)
    # Turned by a quarter, and with its resolution as text, which Pillow cannot write back.
    tags = struct.pack("<HHI4sHHI4s", 274, 3, 1, b"\6\0\0\0", 282, 2, 3, b"72\0\0")
    exif = b"Exif\0\0II*\0" + struct.pack("<IH", 8, 2) + tags + bytes(4)
    content = encoded(image, "JPEG" if mode == "CMYK" else "PNG", exif=exif)
    opened = Image.open(io.BytesIO(content))
    for _ in range(2):
        np.testing.assert_array_equal(pets.features(opened), pets.features(content))
    assert (opened.size, opened.getexif()[274]) == ((30, 20), 6)


def test_a_pil_image_that_is_cut_short_is_skipped_as_its_file_is(pets):
    cut = Image.open(io.BytesIO(encoded(Image.fromarray(CAT))[:200]))
    with pytest.warns(UserWarning, match=r"images\[0\]"):
        assert len(pets.predict([cut, CAT], skip_unreadable=True)) == 1


def test_overshoot_is_clipped_and_a_stack_of_grey_images_is_many(pets):
    sharp = CAT.astype(np.float32)
    sharp[0, :2] = [[-20], [280]]
    expected = pets.features(sharp.clip(0, 255).astype(np.uint8))
    np.testing.assert_array_equal(pets.features(sharp), expected)
    assert len(pets.predict(np.stack([CAT[..., 0]] * 5))) == 5


@pytest.mark.parametrize(
    ("images", "words"),
    [
        (CAT.transpose(2, 0, 1), "channels first"),
        (np.stack([CAT] * 5).transpose(0, 3, 1, 2), "channels first"),
        (np.dstack([CAT, CAT]), r"shape \(16, 16, 6\)"),
        (CAT.tolist(), r"shape \(16, 3\)"),
        (CAT / CAT.max() * 1.02, "not scaled"),
        (CAT / 127.5 - 1, "not scaled"),
        ((CAT - 120.0) / 20, "not scaled"),
        (CAT.astype(np.uint16) * 257, "from 0 to 255"),
        (np.where(CAT > 200, np.nan, CAT), "nan"),
        (CAT > 100, "bool"),
        ([[[1, 2], [3]]], r"Cannot read images\[0\]"),
        ({"image": CAT}, "dict"),
        (io.StringIO("a"), "open as text"),
        (None, "NoneType"),
    ],
    ids=lambda x: x if isinstance(x, str) else "",
)
def test_what_could_be_misread_is_refused_by_name(pets, images, words):
    with pytest.raises(InputError, match=words):
        pets.predict(images)


class Kind(str, enum.Enum):  # noqa: UP042 (Its `str` is "Kind.ZERO".)
    ZERO, ONE = "0", "1"


@pytest.mark.parametrize(
    "labels",
    [
        np.array([[0], [1], [0]]),
        [[0], [1], [0]],
        tf.constant([0, 1, 0]),
        [tf.constant(n) for n in (0, 1, 0)],
        tf.constant(["0", "1", "0"]),
        np.array(["0", "1", "0"]),
        [Kind.ZERO, Kind.ONE, Kind.ZERO],
    ],
    ids=range(7),
)
def test_labels_in_other_containers(blank, labels):
    (model := blank()).learn(pictures("cat", range(3)), labels)
    model.learn(CAT, np.array(1))
    assert model.classes == {"0": 2, "1": 2}


@pytest.mark.parametrize(
    ("labels", "words"),
    [
        (np.eye(3, dtype=int), "one-hot"),
        ({"a", "b", "c"}, "set or a dict"),
        (dict.fromkeys("abc", "cat"), "set or a dict"),
        (iter("ab"), "more images than labels"),
        (iter("abcd"), "more labels than images"),
        ([b"\xff"] * 3, "Unicode"),
    ],
    ids=range(6),
)
def test_labels_that_could_be_misread_are_refused(blank, labels, words):
    with pytest.raises(InputError, match=words):
        (model := blank()).learn(pictures("cat", range(3)), labels)
    assert model.classes == {}
