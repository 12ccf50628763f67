"""From what a user hands over to samples, and from samples to decoded photos."""

import contextlib
import dataclasses
import io
import itertools
import os
from collections.abc import Callable, Iterable, Iterator, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from PIL import Image, ImageOps

from gps_keras.data.cache.decoding import outcomes
from gps_keras.data.catalog import may_need_tensorflow
from gps_keras.data.io.images import find_images
from gps_keras.data.io.tree import DiskFile, File
from gps_keras.data.load import open_source
from gps_keras.data.source import Layout, NoClassesError, Sample, Source
from gps_keras.models.model import Model, Tell, checked_name
from gps_keras.models.record import Photo, image_hashes
from gps_keras.runs.config import RunConfig
from gps_keras.utils.arrays import batched
from gps_keras.utils.deferred import need_tensorflow
from gps_keras.utils.errors import InputError
from gps_keras.utils.messages import joined
from gps_keras.utils.system import absolute, expanded
from gps_keras.utils.text import counted

_PIXELS_PER_BATCH, _MOST_IN_A_BATCH = 2**20, 64
_MOST_NAMED = 10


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
    data: Any, labels: Any, reading: RunConfig, tell: Tell, test_only: bool = False
) -> Iterator[Source]:
    """Images with `labels`, or without those, one or more data sets that hold their own."""
    if labels is not None:
        if not (samples := samples_of(data, labels)):
            raise InputError("There are no images. Give at least one.")
        yield Source(lambda: samples, count=len(samples))
        return
    paths = list(data) if isinstance(data, list | tuple) else [data]
    if not paths or not all(isinstance(path, str | os.PathLike) for path in paths):
        raise InputError("Images need labels. Give those too, or give a folder of class folders.")
    chosen = {n: getattr(reading, n) for n in Layout._fields if hasattr(reading, n)}
    options: dict[str, Any] = {
        "layout": Layout(**chosen, test_only=test_only, growing=True),
        "data_dir": reading.data_dir and absolute(reading.data_dir),
        "class_list": reading.class_list and Path(reading.class_list),
    }
    if any(may_need_tensorflow(os.fspath(path)) for path in paths):
        need_tensorflow()
    with contextlib.ExitStack() as stack:
        try:
            sources = [stack.enter_context(open_source(os.fspath(x), **options)) for x in paths]
        except InputError as error:
            if isinstance(error, NoClassesError) and not test_only:
                raise InputError(
                    joined([error.message, "Or name their class with --label."])
                ) from None
            raise
        for note in (note for source in sources for note in source.notes):
            tell(note)
        counts = [source.count for source in sources]
        yield Source(
            lambda: itertools.chain.from_iterable(source.samples() for source in sources),
            count=None if None in counts else sum(filter(None, counts)),
            splits=" ".join(source.splits for source in sources).strip(),
        )


class Reading(NamedTuple):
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
    def of(cls, model: Model, inputs: Callable[[np.ndarray], Any], skipped: Any = ()) -> "Reading":
        settings = model.settings
        return cls(
            settings["image_size"], settings["bicubic"], inputs, np.sort(np.array(skipped, "<u8"))
        )

    def photos(self, samples: Iterable[Sample]) -> Iterator[Photo | str]:
        """A photo per sample, or the reason why there is none. Their order may change."""
        size = max(1, min(_MOST_IN_A_BATCH, _PIXELS_PER_BATCH // self.side**2))
        for batch in batched(outcomes(samples, self.side, self.bicubic), size):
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


def readable(
    photos: Iterable[Photo | str], skip: bool | None = None, tell: Tell = print
) -> Iterator[Photo]:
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
            remedy = "leave it out" if skip is None else "pass --skip_unreadable"
            raise InputError(f"Cannot read the image {photo}. Replace it, or {remedy}.")
    if problems:
        named = "; ".join(problems[:_MOST_NAMED]) + "; ..." * (len(problems) > _MOST_NAMED)
        tell(f"Left out {counted(len(problems), 'unreadable image')}: {named}.")


@dataclasses.dataclass(frozen=True)
class Pictures:
    """Decodes samples again for a page, so that no image is held meanwhile."""

    model: Model
    samples: Sequence[Sample]

    def __call__(self, row: int) -> tuple[np.ndarray, str]:
        [photo] = readable(Reading.of(self.model, list).photos([self.samples[row]]))
        return photo.inputs, origin(photo.sample)
