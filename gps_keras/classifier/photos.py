"""From what a user hands over to samples, and from samples to decoded photos."""

import contextlib
import dataclasses
import io
import itertools
import os
from collections.abc import Callable, Iterable, Iterator, Sequence
from pathlib import Path
from typing import IO, Any, NamedTuple, TypeAlias

import numpy as np
from PIL import Image, ImageOps

from gps_keras.classifier.model import Model, checked_name
from gps_keras.data.cache.decoding import outcomes
from gps_keras.data.io.images import find_images
from gps_keras.data.io.tree import DiskFile, File
from gps_keras.data.load import open_source
from gps_keras.data.reading import Reading
from gps_keras.data.source import Layout, NoClassesError, Sample, Source
from gps_keras.storage.record import Photo, image_hashes
from gps_keras.utils.arrays import batched
from gps_keras.utils.errors import InputError
from gps_keras.utils.messages import argument, joined, message
from gps_keras.utils.notes import note
from gps_keras.utils.system import absolute, expanded
from gps_keras.utils.text import counted

_PIXELS_PER_BATCH, _MOST_IN_A_BATCH = 2**20, 64
_MOST_NAMED = 10


PathLike: TypeAlias = str | os.PathLike[str]
AnyImage: TypeAlias = PathLike | bytes | IO[bytes] | Image.Image | np.ndarray
Images: TypeAlias = AnyImage | Iterable[AnyImage]
"""One image or many. A folder's path stands for all its images."""
Labels: TypeAlias = str | int | Iterable[str | int]


@dataclasses.dataclass(frozen=True)
class LabelledImages:
    """Images with their classes. They can be read until the `labelled` block that made them ends.

    Attributes:
        shows_whole_classes: Whether they are a data set's, in which a class may have been renamed.
    """

    source: Source
    shows_whole_classes: bool
    skip_unreadable: bool


class UnreadableError(InputError):
    """`problem` is the sentence on the first image, without a remedy that only a caller has."""

    problem = ""


def origin(sample: Sample) -> str:
    return sample.picture.path if isinstance(sample.picture, File) else sample.origin


def samples_of(images: Any, labels: Any = "?") -> list[Sample]:
    """Paths, PIL images, arrays, bytes or open files, with one label or a label each."""
    single = isinstance(images, str | os.PathLike | bytes | Image.Image) or hasattr(images, "read")
    if single or (hasattr(images, "shape") and _is_one_image(images.shape)):
        images = [images]
    if not isinstance(images, Iterable):
        raise InputError(f"images must be paths, PIL images or arrays, but is {images!r}.")
    images = list(images)
    if isinstance(labels, str | bytes) or not isinstance(labels, Iterable):
        labels = [labels] * len(images)
    names = [checked_name(label) for label in labels]
    if len(names) != len(images):
        raise InputError(
            f"There are {counted(len(images), 'image')} and {counted(len(names), 'label')}. "
            "Give one label, or one per image."
        )
    return [
        Sample(picture, name, origin=str(getattr(image, "name", None) or f"images[{place}]"))
        for place, (image, name) in enumerate(zip(images, names, strict=True))
        for picture in _pictures(image, f"images[{place}]")
    ]


def _is_one_image(shape: Sequence[int]) -> bool:
    return len(shape) == 2 or (len(shape) == 3 and shape[-1] in (1, 3, 4))


def _pictures(image: Any, name: str) -> Sequence[File | bytes | np.ndarray]:
    """In one of the forms that a data set's samples have, so that one rule decodes them all."""
    if isinstance(image, str | os.PathLike):
        return [DiskFile(str(file)) for file in find_images([expanded(os.fspath(image))])]
    if isinstance(image, bytes) or hasattr(image, "read"):
        if isinstance(image, io.IOBase) and image.seekable():
            image.seek(0)
        if not isinstance(content := image if isinstance(image, bytes) else image.read(), bytes):
            raise InputError(f"{name} is open as text. Open it with 'rb'.")
        return [content]
    if not isinstance(image, Image.Image):
        image = Image.fromarray(_pixels(np.asarray(image), name))
    try:
        image = ImageOps.exif_transpose(image)
        if not image.width * image.height:
            raise ValueError("it has no pixels")
        if image.mode in ("RGB", "CMYK", "YCbCr", "HSV") and not image.has_transparency_data:
            return [np.asarray(image.convert("RGB"))]
        image.save(encoded := io.BytesIO(), "PNG", compress_level=0)
    except (OSError, ValueError) as error:
        raise InputError(f"Cannot read {name}: {error}.") from error
    return [encoded.getvalue()]


def _pixels(array: np.ndarray, name: str) -> np.ndarray:
    if not array.size or not _is_one_image(array.shape) or array.dtype.kind not in "uif":
        raise InputError(
            f"{name} is {array.dtype} of shape {array.shape}. An image is numbers of shape (H, W), "
            "or (H, W, C) with 1, 3 or 4 channels."
        )
    low, high = array.min(), array.max()
    if not 0 <= low <= high <= 255 or (array.dtype.kind == "f" and 0 < high <= 1):
        raise InputError(f"{name} has values from {low:g} to {high:g}. Scale them to 0 to 255.")
    pixels = array if array.dtype == np.uint8 else array.round().astype(np.uint8)
    return pixels[..., 0] if pixels.shape[2:] == (1,) else pixels


@contextlib.contextmanager
def labelled(
    data: Images | LabelledImages, labels: Labels | None, reading: Reading, test_only: bool = False
) -> Iterator[LabelledImages]:
    """Images with `labels`, or without those, one or more data sets that hold their own."""
    if isinstance(data, LabelledImages):
        yield data
    elif labels is None:
        with _data_sets(data, reading, test_only) as source:
            yield LabelledImages(source, True, reading.skip_unreadable)
    elif samples := samples_of(data, labels):
        yield LabelledImages(
            Source(lambda: samples, count=len(samples)), False, reading.skip_unreadable
        )
    else:
        raise InputError("There are no images. Give at least one.")


@contextlib.contextmanager
def _data_sets(data: Any, reading: Reading, test_only: bool) -> Iterator[Source]:
    paths = list(data) if isinstance(data, list | tuple) else [data]
    if not paths or not all(isinstance(path, str | os.PathLike) for path in paths):
        raise InputError("Images need labels. Give those too, or give a folder of class folders.")
    chosen = {n: getattr(reading, n) for n in Layout._fields if n in Reading.names()}
    options: dict[str, Any] = {
        "layout": Layout(**chosen, test_only=test_only, growing=True),
        "data_dir": reading.data_dir and absolute(reading.data_dir),
        "class_list": reading.class_list and Path(reading.class_list),
    }
    with contextlib.ExitStack() as stack:
        try:
            sources = [stack.enter_context(open_source(os.fspath(x), **options)) for x in paths]
        except NoClassesError as error:
            if test_only:
                raise
            remedy = message("Or name their class with {it}.", it=argument("labels", flag="label"))
            raise InputError(joined([error.message, remedy])) from None
        for source in sources:
            for text in source.notes:
                note(text)
        counts = [source.count for source in sources]
        yield Source(
            lambda: itertools.chain.from_iterable(source.samples() for source in sources),
            count=None if None in counts else sum(filter(None, counts)),
            splits=joined(source.splits for source in sources),
        )


class Decoder(NamedTuple):
    """How samples become photos. It is all that a worker on another machine needs of a model.

    Attributes:
        inputs: Maps uint8 images to each photo's `inputs`.
        skipped: The sorted hashes of the images that need no `inputs`.
    """

    side: int
    bicubic: bool
    inputs: Callable[[np.ndarray], Any]
    skipped: np.ndarray = np.zeros(0, "<u8")

    @classmethod
    def of(cls, model: Model, inputs: Callable[[np.ndarray], Any], skipped: Any = ()) -> "Decoder":
        return cls(model.side, model.settings["bicubic"], inputs, np.sort(np.array(skipped, "<u8")))

    @property
    def batch_size(self) -> int:
        return max(1, min(_MOST_IN_A_BATCH, _PIXELS_PER_BATCH // self.side**2))

    def photos(self, samples: Iterable[Sample]) -> Iterator[Photo | str]:
        """A photo per sample, or the reason why there is none. Their order may change."""
        for batch in batched(outcomes(samples, self.side, self.bicubic), self.batch_size):
            yield from (f"{origin(x)}: {why}" for x, why in batch if isinstance(why, str))
            read = [(sample, found) for sample, found in batch if not isinstance(found, str)]
            pixels = np.frombuffer(b"".join(found.pixels for _, found in read), np.uint8)
            images = pixels.reshape(-1, self.side, self.side, 3)
            hashes = image_hashes(images)
            wanted = np.searchsorted(self.skipped, hashes) == self.skipped.searchsorted(
                hashes, "right"
            )
            inputs = iter(self.inputs(images[wanted]) if wanted.any() else ())
            for (sample, found), key, want in zip(read, hashes.tolist(), wanted, strict=True):
                yield Photo(sample, key, found.sketch, next(inputs) if want else None)


Decode = Callable[[Decoder, Iterable[Sample]], Iterable[Photo | str]]
"""`Decoder.photos`, here or on other machines."""


def readable(photos: Iterable[Photo | str], skip: bool | None = None) -> Iterator[Photo]:
    """Stops at the first image that cannot be read, or with `skip` names them all at the end.

    `skip` is None where the user has no such choice.
    """
    problems = []
    for photo in photos:
        if not isinstance(photo, str):
            yield photo
        elif skip:
            problems.append(photo)
        else:
            raise unreadable([photo], may_skip=skip is not None)
    if problems:
        named = problems if len(problems) <= _MOST_NAMED else [*problems[:_MOST_NAMED], "..."]
        note(f"Left out {counted(len(problems), 'unreadable image')}: {'; '.join(named)}.")


def unreadable(problems: Sequence[str], may_skip: bool) -> UnreadableError:
    lines = [f"Cannot read the image {each}. Replace it, or leave it out." for each in problems]
    remedy = message("Or pass {it}.", it=argument("skip_unreadable", True)) if may_skip else ""
    error = UnreadableError(joined([joined(lines, "\n"), remedy]))
    error.problem = lines[0]
    return error


def pixels_of(model: Model, sample: Sample) -> tuple[np.ndarray, str]:
    """Decodes a sample again for a page, so that no image is held meanwhile."""
    [photo] = readable(Decoder.of(model, list).photos([sample]))
    return photo.inputs, origin(sample)
