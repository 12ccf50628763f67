"""One pass over a source: every image decoded, resized and appended to a file."""

import collections
import hashlib
import itertools
import math
import shutil
from collections.abc import Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from pathlib import Path
from typing import NamedTuple

import numpy as np
from PIL import Image

from gps_keras.data.io import images
from gps_keras.data.io.archives import READ_ERRORS
from gps_keras.data.io.tree import File
from gps_keras.data.near_copies import family, sketch
from gps_keras.data.source import Sample, Source
from gps_keras.utils.budget import Budget
from gps_keras.utils.forking import PerProcess
from gps_keras.utils.progress import progress
from gps_keras.utils.system import available_cores
from gps_keras.utils.text import reason

LARGEST_OWN_SIZE, SAMPLES_FOR_A_GUESS = 224, 8
# Below this much work, handing an image to a thread costs more than it saves.
_THREAD_FROM_BYTES = 20_000
_MAX_THREADS = 8
# For all threads together, since a small file may decode to a gigabyte.
_DECODING_BYTES, _BYTES_PER_PIXEL = 800_000_000, 16
_budget = PerProcess(lambda: Budget(_DECODING_BYTES))


class Row(NamedTuple):
    """An image that was written: what its sample said, then its `Picture` without the pixels."""

    is_test: bool
    class_name: str
    origin: str
    family: int
    digest: bytes
    shape: tuple[int, int]
    bits_used: int | None
    sketch: bytes


class Picture(NamedTuple):
    """Only `pixels` are resized. `digest` hashes the original ones, and `shape` is theirs."""

    pixels: bytes
    digest: bytes
    shape: tuple[int, int]
    bits_used: int | None
    sketch: bytes


def decode_all(
    source: Source, name: str, size: int, bicubic: bool, target: Path
) -> tuple[list[Row], list[str]]:
    """Writes the readable samples to `target` as raw RGB rows, holding only a few in memory."""
    needed, free = (source.count or 0) * size * size * 3, shutil.disk_usage(target.parent).free
    if needed > free:
        raise OSError(f"it needs {needed / 1e9:,.1f} GB and {free / 1e9:,.1f} GB are free")
    title = f"Decoding {name} at {size} px into the cache"
    rows, unreadable = [], []
    with target.open("wb") as file, progress(title, source.count, "images", announced=True) as step:
        for sample, outcome in outcomes(source.samples(), size, bicubic):
            if isinstance(outcome, str):
                unreadable.append(f"{sample.place}: {outcome}")
            else:
                file.write(outcome.pixels)
                own = sample.is_test, sample.class_name, sample.place, family(sample)
                rows.append(Row(*own, *outcome[1:]))
            step(1)
    return rows, unreadable


def guess_size(samples: Iterable[Sample]) -> int:
    """What `choose_size` says of the first few samples."""
    first = [
        outcome for _, outcome in outcomes(itertools.islice(samples, SAMPLES_FOR_A_GUESS), size=1)
    ]
    return choose_size([x.shape for x in first if not isinstance(x, str)])


def choose_size(shapes: list[tuple[int, int]]) -> int:
    """The images' own size if they are equal, square and small; else one that a CPU can train."""
    if len(set(shapes)) == 1:
        width, height = shapes[0]
        if width == height <= LARGEST_OWN_SIZE:
            return width
    small = [shape for shape in shapes if min(shape) < 64]
    return 32 if 2 * len(small) > len(shapes) else 64


def outcomes(
    samples: Iterable[Sample], size: int, bicubic: bool = False
) -> Iterator[tuple[Sample, Picture | str]]:
    """Pairs each sample with its picture or the reason for having none, in order."""
    threads = min(_MAX_THREADS, available_cores())
    waiting: collections.deque[tuple[Sample, Future | Picture | str]] = collections.deque()

    def oldest() -> tuple[Sample, Picture | str]:
        sample, found = waiting.popleft()
        return sample, found.result() if isinstance(found, Future) else found

    with ThreadPoolExecutor(threads) as pool:
        for sample in samples:
            try:
                # Read here, not in a thread, so that an archive is read front to back.
                data = sample.picture.read() if isinstance(sample.picture, File) else sample.picture
            except READ_ERRORS as error:
                data = reason(error)
            if isinstance(data, bytes) and len(data) >= _THREAD_FROM_BYTES:
                data = pool.submit(_decode, data, size, bicubic)
            elif isinstance(data, bytes | np.ndarray):
                data = _decode(data, size, bicubic)
            waiting.append((sample, data))
            while waiting and (len(waiting) > 2 * threads or not isinstance(waiting[0][1], Future)):
                yield oldest()
        while waiting:
            yield oldest()


def _decode(data: bytes | np.ndarray, size: int, bicubic: bool) -> Picture | str:
    try:
        if isinstance(data, np.ndarray):
            return _picture(Image.fromarray(data), size, bicubic)
        pixels = math.prod(images.size_of(data))
        # A giant runs beside no other giant, and leaves room for ordinary photos.
        with _budget().holding(min(_BYTES_PER_PIXEL * pixels, 0.9 * _DECODING_BYTES)):
            try:
                return _picture(images.decode(data), size, bicubic)
            except images.UnreadableImageError as error:
                # A decoder that runs out of memory calls the file damaged. This says otherwise.
                if pixels < images.MAX_PIXELS:
                    np.empty(_BYTES_PER_PIXEL * pixels // 2, np.uint8)
                return str(error)
    except MemoryError:
        return images.NO_MEMORY


def _picture(image: Image.Image, size: int, bicubic: bool) -> Picture:
    digest = hashlib.sha256(repr(image.size).encode())
    for strip in images.strips(image):
        digest.update(strip)
    pixels, depth = images.resize(image, size, bicubic).tobytes(), image.info.get("bits_used")
    return Picture(pixels, digest.digest()[:16], image.size, depth, sketch(image))
