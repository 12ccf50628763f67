"""From samples to decoded photos."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from gps_keras.classifier.model import Model
from gps_keras.data.cache.decoding import Picture, outcomes
from gps_keras.data.io.images import NO_MEMORY
from gps_keras.data.source import Sample
from gps_keras.storage.record import Photo, image_hashes
from gps_keras.utils.arrays import batched
from gps_keras.utils.errors import InputError
from gps_keras.utils.messages import argument, joined, message
from gps_keras.utils.notes import note
from gps_keras.utils.text import counted

_PIXELS_PER_BATCH, _MOST_IN_A_BATCH = 2**20, 64
_MOST_NAMED = 10


class UnreadableError(InputError):
    """`problem` is the sentence on the first image, without a remedy that only a caller has."""

    problem = ""


def _shrunk(sample: Sample, found: Picture | str) -> Sample:
    """With its decoded picture in place of a larger one in memory."""
    own = sample.picture
    size = own.nbytes if isinstance(own, np.ndarray) else len(own) if isinstance(own, bytes) else 0
    is_larger = size > (0 if isinstance(found, str) else len(found.pixels))
    return sample._replace(picture=found) if is_larger else sample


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
        """A photo per sample, or the reason why there is none. The photos are in order."""
        decoded = ((_shrunk(*x), x[1]) for x in outcomes(samples, self.side, self.bicubic))
        for batch in batched(decoded, self.batch_size):
            yield from (f"{x.place}: {why}" for x, why in batch if isinstance(why, str))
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
    if any(each.endswith(NO_MEMORY) for each in problems):
        error.__cause__ = MemoryError()
    return error


def pixels_of(model: Model, sample: Sample) -> tuple[np.ndarray, str]:
    """Decodes a sample again for a page, so that no image is held meanwhile."""
    [photo] = readable(Decoder.of(model, list).photos([sample]))
    return photo.inputs, sample.place
