"""From the images and labels that a user hands over to samples."""

import contextlib
import dataclasses
import io
import itertools
import mmap
import os
from collections.abc import Iterable, Iterator, Mapping, Sequence, Set
from pathlib import Path
from typing import IO, Any, TypeAlias

import numpy as np
from PIL import Image

from gps_keras.classifier.model import checked_name
from gps_keras.data.cache.decoding import SAMPLES_FOR_A_GUESS
from gps_keras.data.io.images import UnreadableImageError, decode, find_images
from gps_keras.data.io.tree import DiskFile, File
from gps_keras.data.load import open_source
from gps_keras.data.reading import Reading
from gps_keras.data.source import Layout, NoClassesError, Sample, Source
from gps_keras.utils.arrays import pixel_values
from gps_keras.utils.errors import InputError
from gps_keras.utils.messages import argument, joined, message
from gps_keras.utils.notes import note
from gps_keras.utils.system import absolute, expanded
from gps_keras.utils.text import counted, reason

PathLike: TypeAlias = str | os.PathLike[str]
AnyImage: TypeAlias = (
    PathLike | bytes | bytearray | memoryview | IO[bytes] | Image.Image | np.ndarray
)
Images: TypeAlias = AnyImage | Iterable[AnyImage]
"""One image or many. A folder's path stands for all its images."""
Labels: TypeAlias = str | int | Iterable[str | int]

_CHANNELS = (1, 3, 4)
_NARROWEST_IN_A_STACK = 8


@dataclasses.dataclass(frozen=True)
class LabelledImages:
    """Images with their classes. They can be read until the `labelled` block that made them ends.

    Attributes:
        data_set: The name of the folder or table that gives the labels, if one does.
    """

    source: Source
    data_set: str | None
    skip_unreadable: bool

    def remembered(self, sample: Sample) -> Sample:
        """Without the pixels of an image in memory, since a stream of those may be very long."""
        return sample if self.data_set else without_pixels(sample)


def without_pixels(sample: Sample) -> Sample:
    """A file can be read again, and so stays."""
    is_file = isinstance(sample.picture, File)
    return sample if is_file else sample._replace(picture="it was not kept")


@contextlib.contextmanager
def labelled(
    data: Images | LabelledImages,
    labels: Labels | None,
    reading: Reading,
    learnt: Iterable[str] = (),
    test_only: bool = False,
) -> Iterator[LabelledImages]:
    """Images with `labels`, or without those, one or more data sets that hold their own."""
    if isinstance(data, LabelledImages):
        yield data
    elif labels is not None:
        yield LabelledImages(source_of(data, labels), None, reading.skip_unreadable)
    else:
        paths: list[Any] = list(data) if isinstance(data, list | tuple) else [data]
        if not paths or not all(isinstance(path, str | os.PathLike) for path in paths):
            raise InputError(
                "Images need labels. Give those too, or give a folder of class folders."
            )
        with _data_sets(paths, reading, tuple(learnt), test_only) as source:
            name = "/".join(absolute(path).name for path in paths) or "/"
            yield LabelledImages(source, name, reading.skip_unreadable)


def source_of(images: Any, labels: Any = "?") -> Source:
    """Of at least one image. Only its first few samples can be read twice, unless all are files."""
    samples = samples_of(images, labels)
    if isinstance(samples, list) and samples:
        return Source(lambda: samples, count=len(samples))
    if not (first := list(itertools.islice(samples, SAMPLES_FOR_A_GUESS))):
        raise InputError("There are no images. Give at least one.")
    return Source(lambda: itertools.chain(first, samples))


def samples_of(images: Any, labels: Any = "?") -> Iterable[Sample]:
    """With one label, or a label each. Images in memory are copied one at a time, as they come."""
    items = _each_image(images)
    if isinstance(labels, Mapping | Set) or (isinstance(items, Set) and not _is_one_label(labels)):
        raise InputError("A set or a dict does not say which image has which label. Give lists.")
    samples = (
        Sample(picture, name, origin=str(getattr(image, "name", None) or f"images[{place}]"))
        for place, (image, name) in enumerate(_paired(items, labels))
        for picture in _pictures(image, f"images[{place}]")
    )
    # A wrong path is then refused before any work.
    are_paths = isinstance(items, Sequence) and all(isinstance(x, str | os.PathLike) for x in items)
    return list(samples) if are_paths else samples


def _each_image(images: Any) -> Iterable[Any]:
    if _is_encoded(images) or isinstance(images, str | os.PathLike | Image.Image):
        return [images]
    if hasattr(images, "shape"):
        shape = tuple(images.shape)
        is_grey_stack = len(shape) == 3 and shape[0] not in _CHANNELS[1:]
        is_grey_stack = is_grey_stack and shape[2] >= _NARROWEST_IN_A_STACK
        if len(shape) in (0, 2, 3) and not is_grey_stack:
            return [images]
    if isinstance(images, Mapping) or not isinstance(images, Iterable):
        kind = type(images).__name__
        raise InputError(f"images must be paths, PIL images or arrays, but is of type {kind}.")
    return images


def _is_encoded(image: Any) -> bool:
    """Whether it is an open file, or a file's bytes in any buffer."""
    with contextlib.suppress(TypeError, ValueError, BufferError), memoryview(image) as view:
        return view.ndim == view.itemsize == 1
    return hasattr(image, "read")


def _is_one_label(labels: Any) -> bool:
    is_scalar = getattr(labels, "shape", None) == ()
    return is_scalar or isinstance(labels, str | bytes) or not isinstance(labels, Iterable)


def _paired(images: Iterable[Any], labels: Any) -> Iterator[tuple[Any, str]]:
    """An image comes before its label is asked for, since one generator may feed both."""
    if _is_one_label(labels):
        yield from zip(images, itertools.repeat(_name(labels)))
        return
    # A table would give the names of its columns.
    labels, end = np.asarray(labels) if hasattr(labels, "shape") else labels, object()
    counts = [len(x) for x in (images, labels) if isinstance(x, Sequence | np.ndarray)]
    if len(set(counts)) > 1:
        raise InputError(
            f"There are {counted(counts[0], 'image')} and {counted(counts[1], 'label')}. "
            "Give one label, or one per image."
        )
    for image, label in itertools.zip_longest(images, labels, fillvalue=end):
        if image is end or label is end:
            more = "labels than images" if image is end else "images than labels"
            raise InputError(f"There are more {more}. Give one label, or one per image.")
        yield image, _name(label)


def _name(label: Any) -> str:
    """Also from a tensor, or from a row of a column. TensorFlow's strings are bytes."""
    if not isinstance(label, str) and (hasattr(label, "shape") or isinstance(label, list | tuple)):
        if (array := np.asarray(label, object)).size != 1:
            raise InputError(f"A label has {array.size} values. Take the argmax of one-hot labels.")
        label = array.item()
    return checked_name(
        label.decode(errors="surrogateescape") if isinstance(label, bytes) else label
    )


def _pictures(image: Any, name: str) -> Sequence[File | bytes | np.ndarray | str]:
    """In one of the forms that a data set's samples have, so that one rule decodes them all."""
    if isinstance(image, str | os.PathLike):
        return [DiskFile(str(file)) for file in find_images([expanded(os.fspath(image))])]
    try:
        if _is_encoded(image):
            return [_content(image, name)]
        if not isinstance(image, Image.Image):
            array = np.asarray(image)
            if not array.ndim and isinstance(array.item(), bytes):
                return [array.item()]
            image = Image.fromarray(_pixels(array, name))
        return [np.asarray(decode(image))]
    except UnreadableImageError as error:
        return [str(error)]
    except InputError:
        raise
    except (OSError, RuntimeError, TypeError, ValueError) as error:
        raise InputError(f"Cannot read {name}: {reason(error)}.") from error


def _content(image: Any, name: str) -> bytes:
    if isinstance(image, mmap.mmap) or not hasattr(image, "read"):
        return bytes(image)
    with contextlib.suppress(AttributeError, OSError):
        image.seek(0)
    if isinstance(image, io.TextIOBase):
        raise InputError(f"{name} is open as text. Open it with 'rb'.")
    return bytes(image.read())


def _pixels(array: np.ndarray, name: str) -> np.ndarray:
    # A row of RGB pixels has the shape of a very narrow grey image.
    is_grey = array.ndim == 2 and array.shape[1] not in _CHANNELS[1:]
    if not array.size or not (is_grey or (array.ndim == 3 and array.shape[2] in _CHANNELS)):
        raise InputError(
            f"{name} is {array.dtype} of shape {array.shape}. An image is an array of shape "
            "(H, W), or (H, W, C) with 1, 3 or 4 channels last, as RGB. For channels first, use "
            "np.moveaxis(image, -3, -1). Give a stack of grey images the shape (N, H, W, 1)."
        )
    pixels = pixel_values(array, f"The pixels of {name}")
    pixels = pixels if pixels.dtype == np.uint8 else pixels.round().astype(np.uint8)
    return pixels[..., 0] if pixels.shape[2:] == (1,) else pixels


@contextlib.contextmanager
def _data_sets(
    paths: list[PathLike], reading: Reading, learnt: tuple[str, ...], test_only: bool
) -> Iterator[Source]:
    chosen = {n: getattr(reading, n) for n in Layout._fields if n in Reading.names()}
    options: dict[str, Any] = {
        "layout": Layout(**chosen, test_only=test_only, growing=True, learnt=learnt),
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
