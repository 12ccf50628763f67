"""Which files are images, and the one rule by which all of them are decoded and resized."""

import contextlib
import io
import itertools
import re
import stat
import threading
import zlib
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any, cast

import numpy as np
from PIL import (
    ExifTags,
    Image,
    ImageFile,
    ImageOps,
    JpegImagePlugin,
    PngImagePlugin,
    TiffImagePlugin,
    UnidentifiedImageError,
)

from gps_keras.data.io.tree import DiskFile, DiskFolder, File
from gps_keras.utils.errors import InputError
from gps_keras.utils.forking import PerProcess
from gps_keras.utils.quiet import warnings_ignored
from gps_keras.utils.text import reason

# Above the 200 megapixels of the largest phone cameras.
MAX_PIXELS = 250_000_000
NO_MEMORY = "there is not enough memory to decode it"
MOST_SCANS = 100  # A progressive JPEG has about ten.

_MOST_CHUNKS = 200_000  # One that must be unpacked counts as a thousand.
_FORMATS = ("PNG", "BMP", "WEBP", "GIF", "TIFF", "AVIF", "PPM")
_TURN = ExifTags.Base.Orientation
_JPEG_START = b"\xff\xd8\xff"
# JPEG XL and camera RAW cannot be decoded. They are listed to be reported, not left out.
_SUFFIX = re.compile(
    r"\.(jpe?g|jpe|jfif|png|bmp|webp|gif|tiff?|avif|p[bgpn]m|hei[cf]|hif|jxl|jp2"
    r"|dng|cr[23]|nef|arw|orf|raf|rw2)$",
    re.IGNORECASE,
)
_JPEG_SCAN = re.compile(rb"\xff\xda\0(\x08\x01|\x0a\x02|\x0c\x03|\x0e\x04)")
_PACKED_TEXT = re.compile(rb"(iCCP|zTXt)[^\0]*\0\0|iTXt[^\0]*\0\x01\0[^\0]*\0[^\0]*\0")
_HEIF = rb".{4}ftyp(?!avi)(hei[cxms]|hev[cx]|m[is]f1(?!.{4,40}avi[fs]))"
_TIFF = rb"II[*+]\0|MM\0[*+]"
_SIGNATURE = re.compile(
    b"|".join(
        [_JPEG_START, _HEIF, _TIFF, rb"\x89PNG|BM.{4}\0{4}|RIFF.{4}WEBP|GIF8[79]a|.{4}ftypavi"]
    ),
    re.DOTALL,
)
_reading_a_size = PerProcess(threading.Lock)


class UnreadableImageError(Exception):
    """Says why, without naming the file."""


def read_image(path: Path, size: int, bicubic: bool = False) -> np.ndarray:
    """Decodes a file as `load_dataset` does, to uint8 of shape (size, size, 3)."""
    try:
        return resize(decode(DiskFile(str(path)).read()), size, bicubic)
    except (OSError, MemoryError, UnreadableImageError) as error:
        why = NO_MEMORY if isinstance(error, MemoryError) else reason(error)
        raise InputError(
            f"Cannot read the image {path}: {why}. Replace it or leave it out."
        ) from error


def find_images(paths: Sequence[Path]) -> list[Path]:
    """Keeps files as given, and replaces each folder with the images below it, sorted."""
    found = []
    for path in map(Path, paths):
        try:
            is_folder = stat.S_ISDIR(path.stat().st_mode)
        except OSError as error:
            raise InputError(
                f"Cannot find {path}: {reason(error)}. Give image files or folders of them."
            ) from error
        if is_folder:
            images = [Path(file.path) for file in DiskFolder(path).walk() if is_image(file)]
            if not images:
                raise InputError(f"There are no images in {path}. Give a folder that has some.")
            found += images
        else:
            found.append(path)
    return found


def has_image_suffix(name: str) -> bool:
    return _SUFFIX.search(name) is not None


def is_image(file: File) -> bool:
    """Whether the file's extension or its first bytes say so."""
    if has_image_suffix(file.path):
        return True
    try:
        return has_image_signature(file.head())
    except Exception:
        # It may be one, and decoding will report it by name.
        return True


@warnings_ignored("PIL")  # They are on metadata and size, and name no file.
def decode(source: bytes | Image.Image) -> Image.Image:
    """A file's first frame, or a copy of an image: upright, in 8-bit RGB, and laid over white.

    If a 16-bit file used fewer bits, `info["bits_used"]` says how many.
    """
    try:
        image = open_encoded(source) if isinstance(source, bytes) else source
        if not image.width * image.height:
            raise ValueError("it has no pixels")
        if image.width * image.height > MAX_PIXELS:
            raise ValueError(
                f"{image.width} x {image.height} is over the limit of {MAX_PIXELS:,} pixels"
            )
        tags = dict(getattr(image, "tag_v2", {}))
        _refuse_misread_tiff(tags)
        tiles = getattr(image, "tile", ())
        is_deep = any(";16" in str(tile.args) for tile in tiles) and image.format != "BMP"
        image.load()
        opened, image = image, image.copy() if image is source else image
        image.format = opened.format
        # Damaged metadata is no reason to refuse sound pixels.
        with contextlib.suppress(Exception):
            image.getexif()[_TURN] = opened.getexif().get(_TURN, 1)
            ImageOps.exif_transpose(image, in_place=True)
        return _to_rgb(image, tags, is_deep)
    except UnidentifiedImageError as error:
        raise UnreadableImageError(_why_unidentified(cast(bytes, source))) from error
    except MemoryError:
        raise
    except Exception as error:
        # Pillow's decoders raise many types on damaged input.
        raise UnreadableImageError(reason(error)) from error


def resize(image: Image.Image, size: int, bicubic: bool = False) -> np.ndarray:
    """Stretches the whole image to a square. `bicubic` applies only if no side shrinks."""
    sharp = bicubic and max(image.size) <= size
    kind = Image.Resampling.BICUBIC if sharp else Image.Resampling.BILINEAR
    return np.array(image.resize((size, size), kind))


@warnings_ignored("PIL")
def open_encoded(encoded: bytes) -> ImageFile.ImageFile:
    """Decodes no pixels, but reserves room for those of a WebP or a GIF."""
    if re.match(_HEIF, encoded, re.DOTALL):
        try:
            import pillow_heif
        except ImportError:
            raise ValueError('HEIC needs the extra "heic": pip install pillow-heif') from None
        return pillow_heif.HeifImageFile(io.BytesIO(encoded))
    if encoded.startswith(_JPEG_START):
        # Each scan costs a pass over the whole image, and takes only a few bytes.
        if next(itertools.islice(_JPEG_SCAN.finditer(encoded), MOST_SCANS, None), None):
            raise ValueError(f"it is a JPEG of over {MOST_SCANS} scans")
        # Image.open stops at 179 megapixels, and only a global can move that limit.
        return JpegImagePlugin.JpegImageFile(io.BytesIO(encoded))
    plain = _without_large_text(encoded) if encoded.startswith(b"\x89PNG") else encoded
    return Image.open(io.BytesIO(plain), formats=_FORMATS)


def size_of(encoded: bytes) -> tuple[int, int]:
    """By the header. It is 0 by 0 if that is unreadable, and decoding will say why."""
    if encoded.startswith(b"RIFF") and encoded[8:12] == b"WEBP":
        return _size_of_webp(encoded[:30])
    try:
        # One at a time, since opening a GIF takes up to a byte for each pixel.
        with _reading_a_size():
            return _size_by_pillow(encoded)
    except Image.DecompressionBombError:
        return MAX_PIXELS, 1
    except MemoryError:
        raise
    except Exception:
        return 0, 0


def has_image_signature(head: bytes) -> bool:
    return _SIGNATURE.match(head) is not None


def strips(image: Image.Image) -> Iterator[bytes]:
    """The parts of `image.tobytes()`, which would hold the pixels twice more."""
    rows = max(1, 2**20 // image.width)
    for top in range(0, image.height, rows):
        yield image.crop((0, top, image.width, min(top + rows, image.height))).tobytes()


def _size_by_pillow(encoded: bytes) -> tuple[int, int]:
    tags = getattr(image := open_encoded(encoded), "tag_v2", {})
    # A TIFF's tile is decoded whole, and may be larger than its image.
    tile = (int(tags.get(x, 0)) for x in (TiffImagePlugin.TILEWIDTH, TiffImagePlugin.TILELENGTH))
    return max(image.width, next(tile)), max(image.height, next(tile))


def _size_of_webp(head: bytes) -> tuple[int, int]:
    """Pillow reserves 8 bytes for each pixel before it tells the size. The layout is RFC 9649's."""

    def field(bit: int, length: int) -> int:
        return (int.from_bytes(head[20:], "little") >> bit) % 2**length

    sizes = {
        b"VP8 ": (field(48, 14), field(64, 14)),
        b"VP8L": (field(8, 14) + 1, field(22, 14) + 1),
        b"VP8X": (field(32, 24) + 1, field(56, 24) + 1),
    }
    return sizes.get(head[12:16], (0, 0)) if len(head) >= 25 else (0, 0)


def _without_large_text(png: bytes) -> bytes:
    """Pillow refuses a file whose metadata unpacks to over 1 MB, as Photoshop's history does."""
    kept, start, at, most = [], 0, 8, PngImagePlugin.MAX_TEXT_CHUNK
    work = 0
    while at < len(png) and png[at + 4 : at + 8] != b"IEND":
        end = at + 12 + int.from_bytes(png[at : at + 4])
        packed = _PACKED_TEXT.match(png, at + 4, end)
        if (work := work + (1000 if packed else 1)) > _MOST_CHUNKS:
            raise ValueError("it is a PNG of too many chunks")
        if packed:
            with contextlib.suppress(zlib.error):
                if len(zlib.decompressobj().decompress(png[packed.end() : end], most)) >= most:
                    kept.append(png[start:at])
                    start = end
        at = end
    return b"".join([*kept, png[start:]])


def _why_unidentified(encoded: bytes) -> str:
    if re.match(_TIFF, encoded):
        return (
            "a TIFF that is damaged, or has more bands than colour and alpha, or signed or "
            "floating-point values. Convert it to 8-bit RGB"
        )
    if _SIGNATURE.match(encoded):
        return "its header is damaged or cut short"
    return "not a JPEG, PNG, HEIC, BMP, WebP, GIF, TIFF, AVIF or PPM image" if encoded else "empty"


def _refuse_misread_tiff(tags: dict[int, Any]) -> None:
    """Pillow opens these without complaint, and gives other pixels than they hold."""
    bits = np.ravel(tags.get(TiffImagePlugin.BITSPERSAMPLE, 8))
    if tags.get(TiffImagePlugin.PLANAR_CONFIGURATION) == 2 and len(bits) > 1 and bits[0] > 8:
        raise ValueError("a 16-bit TIFF in separate planes. Save it with interleaved colours")
    if np.any(np.ravel(tags.get(TiffImagePlugin.SAMPLEFORMAT, 1)) != 1):
        raise ValueError("its signed or floating-point values have no fixed range")
    if tags.get(ExifTags.Base.NewSubfileType, 0) & 1:
        raise ValueError("only a preview can be read, as in a camera's RAW file. Export it as JPEG")


def _to_rgb(image: Image.Image, tags: dict[int, Any], is_deep: bool) -> Image.Image:
    if image.mode.startswith("I;16") or (image.mode == "I" and image.format == "PPM"):
        # Pillow keeps the high byte of 16-bit colour, but would clip 16-bit grey.
        values = np.asarray(image)
        declared = np.ravel(tags.get(TiffImagePlugin.BITSPERSAMPLE, 16))[0]
        # Cameras and scanners put 8 or 12 bits into 16 and do not say so.
        used = next(n for n in (8, 12, 16) if values.max() < 2**n) if declared == 16 else declared
        grey = (values >> (used - 8)).astype(np.uint8)
        if tags.get(TiffImagePlugin.PHOTOMETRIC_INTERPRETATION) == 0:
            grey = 255 - grey
        if "transparency" in image.info:
            grey[values == image.info["transparency"]] = 255
        image = Image.fromarray(grey).convert("RGB")
        image.info["bits_used"] = int(used)
    elif is_deep and 0 < np.asarray(image.convert("RGB")).max() < 16:
        raise ValueError("16-bit colour that uses only 12 bits. Scale it to 8 or 16 bits")
    elif image.mode in ("I", "F"):
        raise ValueError("its 32-bit values have no fixed range")
    if image.has_transparency_data:
        cut_out = image if image.mode == "RGBA" else image.convert("RGBA")
        image = Image.new("RGB", image.size, "white")
        image.paste(cut_out, mask=cut_out)
    return image if image.mode == "RGB" else image.convert("RGB")
