import io
import struct
import sys
import zlib

import numpy as np
import pillow_heif
import pytest
import tifffile
from PIL import Image, PngImagePlugin

from gps_keras.data import find_images, read_image
from gps_keras.data.io import images
from gps_keras.utils.errors import InputError
from tests.data.miniatures import noise, save

RGB = noise()["cat"][0]
GREY = RGB[..., 0]


@pytest.fixture
def through(tmp_path):
    def saved_and_read(image, image_format, size=8, **options):
        image.save(tmp_path / "image", image_format, **options)
        return read_image(tmp_path / "image", size)

    return saved_and_read


def png(width, height, depth, colour, rows):
    def chunk(kind, data):
        return (
            struct.pack(">I", len(data)) + kind + data + struct.pack(">I", zlib.crc32(kind + data))
        )

    header = struct.pack(">IIBBBBB", width, height, depth, colour, 0, 0, 0)
    data = zlib.compress(b"".join(b"\0" + row for row in rows))
    return (
        b"\x89PNG\r\n\x1a\n" + chunk(b"IHDR", header) + chunk(b"IDAT", data) + chunk(b"IEND", b"")
    )


@pytest.mark.parametrize("image_format", ["PNG", "BMP", "WEBP", "TIFF", "PPM"])
def test_lossless_formats_give_their_pixels(through, image_format):
    assert np.array_equal(through(Image.fromarray(RGB), image_format, lossless=True), RGB)


@pytest.mark.parametrize("mode", ["L", "LA", "P"])
def test_grey_fills_three_channels(through, mode):
    assert np.array_equal(
        through(Image.fromarray(GREY).convert(mode), "PNG"), np.dstack([GREY] * 3)
    )


@pytest.mark.parametrize("image_format", ["GIF", "PNG", "TIFF"])
def test_first_frame_of_a_palette_image(through, image_format):
    first = Image.frombytes("P", (8, 8), bytes(range(64)))
    first.putpalette(RGB.tobytes())
    second = first.rotate(90)
    assert np.array_equal(through(first, image_format, save_all=True, append_images=[second]), RGB)


@pytest.mark.parametrize(("image_format", "tolerance"), [("TIFF", 0), ("JPEG", 2)])
def test_cmyk(through, image_format, tolerance):
    inks = Image.new("CMYK", (8, 8), (55, 155, 255, 0))
    assert np.abs(through(inks, image_format) - np.array([200, 100, 0])).max() <= tolerance


@pytest.mark.parametrize(
    ("image_format", "dtype"), [("PNG", "<u2"), ("TIFF", ">u2"), ("PPM", "<u2")]
)
def test_16_bit_grey_keeps_the_high_byte(through, image_format, dtype):
    deep = Image.fromarray((GREY.astype(int) * 256 + 255).astype(dtype))
    assert np.array_equal(through(deep, image_format), np.dstack([GREY] * 3))


def test_16_bit_colour_keeps_the_high_byte(tmp_path):
    rows = [row.tobytes() for row in (RGB.astype(int) * 256 + 255).astype(">u2")]
    (tmp_path / "deep.png").write_bytes(png(8, 8, 16, 2, rows))
    assert np.array_equal(read_image(tmp_path / "deep.png", 8), RGB)


def test_alpha_is_laid_over_white(through):
    alpha = RGB[..., 1:2] / 255
    decoded = through(Image.fromarray(np.dstack([RGB, RGB[..., 1]])), "PNG")
    assert np.abs(decoded - (RGB * alpha + 255 * (1 - alpha))).max() < 1


@pytest.mark.parametrize(("mode", "image_format"), [("P", "GIF"), ("L", "PNG"), ("I;16", "PNG")])
def test_a_transparent_colour_is_white(through, mode, image_format):
    assert (through(Image.new(mode, (8, 8), 0), image_format, transparency=0) == 255).all()


@pytest.mark.parametrize("image_format", ["PNG", "TIFF", "WEBP", "JPEG"])
@pytest.mark.parametrize(
    ("orientation", "as_stored"),
    [(2, np.fliplr), (3, lambda x: np.rot90(x, 2)), (6, np.rot90), (8, lambda x: np.rot90(x, 3))],
)
def test_exif_rotation(through, image_format, orientation, as_stored):
    exif = Image.Exif()
    exif[0x0112] = orientation
    options = {"exif": exif, "lossless": True}
    if image_format == "JPEG":
        options |= {"quality": 100, "subsampling": 0}
    decoded = through(Image.fromarray(as_stored(RGB)), image_format, **options)
    assert np.abs(decoded.astype(int) - RGB).max() <= (4 if image_format == "JPEG" else 0)


def test_damaged_exif_is_no_obstacle(through):
    assert np.array_equal(through(Image.fromarray(RGB), "PNG", exif=b"Exif\0\0nonsense"), RGB)


def test_resizing_stretches_with_a_triangle_filter(through):
    def weights(before, after):
        scale = before / after
        distance = (np.arange(before) + 0.5) - (np.arange(after)[:, None] + 0.5) * scale
        triangle = np.maximum(0, 1 - np.abs(distance) / max(scale, 1))
        return triangle / triangle.sum(axis=1, keepdims=True)

    wide = np.random.default_rng(0).integers(0, 256, (5, 37, 3), np.uint8)
    expected = np.einsum("ih,hwc,jw->ijc", weights(5, 8), wide, weights(37, 8))
    assert np.abs(through(Image.fromarray(wide), "PNG") - expected).max() <= 1


def encoded(image, image_format, **options):
    stream = io.BytesIO()
    image.save(stream, image_format, **options)
    return stream.getvalue()


def jpeg_claiming(side):
    data = encoded(Image.new("L", (8, 8)), "JPEG")
    return data.replace(
        b"\x08\x00\x08\x00\x08\x01", b"\x08" + struct.pack(">HH", side, side) + b"\x01"
    )


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (b"", "empty"),
        (b"<html>", "not a JPEG, PNG"),
        (encoded(Image.fromarray(RGB), "JPEG")[:-30], "truncated"),
        (encoded(Image.new("F", (8, 8)), "TIFF"), "floating-point"),
        (png(30_000, 30_000, 8, 0, []), "limit"),
        (jpeg_claiming(30_000), "limit of 250,000,000"),
    ],
    ids=["empty", "text", "cut", "float", "huge png", "huge jpeg"],
)
def test_unreadable_files_are_named_with_the_cause(tmp_path, content, cause):
    (tmp_path / "bad.jpg").write_bytes(content)
    with pytest.raises(InputError, match=rf"bad\.jpg: .*{cause}"):
        read_image(tmp_path / "bad.jpg", 8)


def test_jpeg_is_not_held_to_pillows_lower_limit(monkeypatch):
    monkeypatch.setattr(Image, "MAX_IMAGE_PIXELS", 10)
    assert images.decode(encoded(Image.fromarray(RGB), "JPEG")).size == (8, 8)


@pytest.mark.parametrize(
    ("mode", "options", "chunk"),
    [("RGB", {}, b"VP8 "), ("RGB", {"lossless": True}, b"VP8L"), ("RGBA", {}, b"VP8X")],
)
def test_the_size_of_a_webp_is_the_one_it_was_saved_at(mode, options, chunk):
    drawn = np.random.default_rng(0).integers(1, 300, (5, 2)).tolist()
    for size in [(1, 1), (16_383, 2), (3, 16_383), *map(tuple, drawn)]:
        data = encoded(Image.new(mode, size), "WEBP", **options)
        assert (data[12:16], images.size_of(data)) == (chunk, size)
    assert {images.size_of(data[:n]) for n in range(25)} == {(0, 0)}


def test_the_shortest_webp_has_its_size_too():
    # One colour takes no bits for its pixels, so the file ends soon after their number.
    header = b"RIFF\x14\0\0\0WEBPVP8L\x08\0\0\0/" + struct.pack("<I", 299 | 199 << 14)
    data = header + b"\x88\x88\x08"
    assert images.size_of(data) == images.decode(data).size == (300, 200)


def test_find_images(tmp_path):
    wanted = [save(tmp_path / name, RGB) for name in ("a/deep/x.PNG", "a/no extension", "b.jpg")]
    for junk in ("._b.jpg", ".hidden/c.png", "__MACOSX/c.png", "Thumbs.db"):
        save(tmp_path / junk, RGB)
    (tmp_path / "notes.txt").write_text("BMW, not a bitmap")
    (tmp_path / "a" / "loop").symlink_to(tmp_path)
    assert find_images([tmp_path / "notes.txt", tmp_path]) == [tmp_path / "notes.txt", *wanted]


def test_find_images_refuses_to_find_nothing(tmp_path):
    with pytest.raises(InputError, match="no images in"):
        find_images([tmp_path])
    with pytest.raises(InputError, match=r"Cannot find .*typo"):
        find_images([tmp_path / "typo"])


@pytest.mark.parametrize("image_format", ["PNG", "TIFF"])
@pytest.mark.parametrize("spare_bits", [0, 4])
def test_fewer_bits_in_a_16_bit_file(through, image_format, spare_bits):
    deep = Image.fromarray(GREY.astype("uint16") << spare_bits)
    assert np.array_equal(through(deep, image_format), np.dstack([GREY] * 3))


def test_a_tiff_in_which_zero_is_white(tmp_path):
    tifffile.imwrite(tmp_path / "x.tif", ~(GREY.astype("uint16") * 257), photometric="miniswhite")
    assert np.array_equal(read_image(tmp_path / "x.tif", 8)[..., 0], GREY)


DEEP = RGB.astype("uint16") * 257


@pytest.mark.parametrize(
    ("values", "options", "cause"),
    [
        (DEEP.transpose(2, 0, 1), {"photometric": "rgb", "planarconfig": "separate"}, "planes"),
        (DEEP >> 4, {"photometric": "rgb"}, "only 12 bits"),
        (np.dstack([DEEP] * 3), {"photometric": "minisblack", "planarconfig": "contig"}, "bands"),
        (RGB / np.float32(255), {"photometric": "rgb"}, "floating-point"),
        (GREY.view("int8"), {}, "signed"),
        (RGB, {"subfiletype": 1}, "RAW"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_tiff_that_would_be_misread_gets_its_real_reason(tmp_path, values, options, cause):
    tifffile.imwrite(tmp_path / "x.tif", values, **options)
    with pytest.raises(InputError, match=cause):
        read_image(tmp_path / "x.tif", 8)


@pytest.mark.parametrize("kind", ["HEIF", "AVIF"])
def test_phone_photos_are_read_upright_whatever_their_name(tmp_path, kind):
    smooth = Image.fromarray(RGB[:2, :2]).resize((64, 64), Image.Resampling.BILINEAR)
    exif = Image.Exif()
    exif[0x0112] = 6
    stored, file = smooth.rotate(90), tmp_path / "photo"
    if kind == "HEIF":
        stored.info["exif"] = exif.tobytes()
        pillow_heif.register_heif_opener()
    stored.save(file, kind, quality=95, exif=exif.tobytes())
    assert find_images([tmp_path]) == [file]
    assert np.abs(read_image(file, 64) - np.asarray(smooth, int)).mean() < 3


def test_heic_without_its_extra_and_too_little_memory_are_named(tmp_path, monkeypatch):
    monkeypatch.setitem(sys.modules, "pillow_heif", None)
    (tmp_path / "x.heic").write_bytes(b"\0\0\0\x18ftypheic")
    with pytest.raises(InputError, match='extra "heic"'):
        read_image(tmp_path / "x.heic", 8)
    monkeypatch.setattr(images, "open_encoded", lambda _: bytearray(2**60))
    with pytest.raises(InputError, match=r"x\.heic: .*not enough memory"):
        read_image(tmp_path / "x.heic", 8)


@pytest.mark.parametrize("kind", ["iTXt", "zTXt", "iCCP"])
def test_a_png_with_much_compressed_metadata_is_read(tmp_path, kind):
    pixels = np.random.default_rng(0).integers(0, 256, (8, 8, 3), np.uint8)
    notes, history = PngImagePlugin.PngInfo(), "<rdf:li/>" * 200_000
    if kind != "iCCP":
        (notes.add_itxt if kind == "iTXt" else notes.add_text)(
            "XML:com.adobe.xmp", history, zip=True
        )
    profile = history.encode() if kind == "iCCP" else None
    Image.fromarray(pixels).save(tmp_path / "a.png", pnginfo=notes, icc_profile=profile)
    np.testing.assert_array_equal(read_image(tmp_path / "a.png", 8), pixels)


def test_transparency_is_laid_over_white_to_the_nearest_level(tmp_path):
    colour, alpha = np.mgrid[:256, :256]
    Image.fromarray(np.dstack([colour] * 3 + [alpha]).astype(np.uint8)).save(tmp_path / "a.png")
    expected = np.round(colour * alpha / 255 + 255 - alpha)
    np.testing.assert_array_equal(read_image(tmp_path / "a.png", 256)[..., 0], expected)
