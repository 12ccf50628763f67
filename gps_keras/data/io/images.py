"""Which files are images, and the one rule by which all of them are decoded and resized."""

import contextlib
import io
import re
import stat
import warnings
from collections.abc import Iterator, Sequence
from pathlib import Path

import numpy as np
from PIL import Image, ImageOps, JpegImagePlugin, UnidentifiedImageError

from gps_keras.data.io.messages import reason
from gps_keras.data.io.tree import DiskFile, DiskFolder, File
from gps_keras.utils.errors import InputError

# Above the 200 megapixels of the largest phone cameras.
MAX_PIXELS = 250_000_000

_FORMATS = ("PNG", "BMP", "WEBP", "GIF", "TIFF", "AVIF", "PPM")
_JPEG_START = b"\xff\xd8\xff"
# HEIC and the like cannot be decoded. They are listed so that they are reported, not left out.
_SUFFIX = re.compile(
    r"\.(jpe?g|jpe|jfif|png|bmp|webp|gif|tiff?|avif|p[bgpn]m|hei[cf]|jxl|jp2)$", re.IGNORECASE
)
_SIGNATURE = re.compile(
    _JPEG_START + rb"|\x89PNG|BM.{4}\0{4}|RIFF.{4}WEBP|GIF8[79]a|II\*\0|MM\0\*|.{4}ftyp(avif|heic)",
    re.DOTALL,
)


class UnreadableImageError(Exception):
    """Says why, without naming the file."""


def read_image(path: Path, size: int) -> np.ndarray:
    """Decodes a file as training does, to uint8 of shape (size, size, 3)."""
    try:
        with pillow_silenced():
            return resize(decode(DiskFile(str(path)).read()), size)
    except (OSError, UnreadableImageError) as error:
        raise InputError(
            f"Cannot read the image {path}: {reason(error)}. Replace it or leave it out."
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
        return _SIGNATURE.match(file.head()) is not None
    except Exception:
        # It may be one, and decoding will report it by name.
        return True


def decode(encoded: bytes) -> Image.Image:
    """The first frame, upright, in 8-bit RGB, with any transparency laid over white."""
    try:
        image = _open(encoded)
        if image.width * image.height > MAX_PIXELS:
            raise ValueError(
                f"{image.width} x {image.height} is over the limit of {MAX_PIXELS:,} pixels"
            )
        image.load()
        # Damaged metadata is no reason to refuse sound pixels.
        with contextlib.suppress(Exception):
            ImageOps.exif_transpose(image, in_place=True)
        return _to_rgb(image)
    except UnidentifiedImageError as error:
        why = "not a JPEG, PNG, BMP, WebP, GIF, TIFF, AVIF or PPM image" if encoded else "empty"
        raise UnreadableImageError(why) from error
    except MemoryError:
        raise
    except Exception as error:
        # Pillow's decoders raise many types on damaged input.
        raise UnreadableImageError(reason(error)) from error


def resize(image: Image.Image, size: int) -> np.ndarray:
    """Stretches the whole image to a square."""
    return np.array(image.resize((size, size), Image.Resampling.BILINEAR))


@contextlib.contextmanager
def pillow_silenced() -> Iterator[None]:
    """Hides warnings on metadata and size, which name no file. Not for use in worker threads."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", module=r"PIL\.")
        yield


def _open(encoded: bytes) -> Image.Image:
    if encoded.startswith(_JPEG_START):
        # Image.open stops at 179 megapixels, and only a global can move that limit.
        return JpegImagePlugin.JpegImageFile(io.BytesIO(encoded))
    return Image.open(io.BytesIO(encoded), formats=_FORMATS)


def _to_rgb(image: Image.Image) -> Image.Image:
    if image.mode.startswith("I;16") or (image.mode == "I" and image.format == "PPM"):
        # Pillow keeps the high byte of 16-bit colour, but would clip 16-bit grey.
        values = np.asarray(image)
        grey = (values >> 8).astype(np.uint8)
        if "transparency" in image.info:
            grey[values == image.info["transparency"]] = 255
        image = Image.fromarray(grey)
    elif image.mode in ("I", "F"):
        raise ValueError("its signed, 32-bit or floating-point values have no fixed range")
    if image.has_transparency_data:
        white = Image.new("RGBA", image.size, "white")
        image = Image.alpha_composite(white, image.convert("RGBA"))
    return image if image.mode == "RGB" else image.convert("RGB")
