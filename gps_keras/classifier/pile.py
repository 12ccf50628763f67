"""The unlabelled photos that a server holds while someone labels them."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from gps_keras.classifier.frozen import FrozenModel
from gps_keras.classifier.given import AnyImage, samples_of, without_pixels
from gps_keras.classifier.image_classifier import ImageClassifier
from gps_keras.classifier.model import Model
from gps_keras.classifier.photos import Decoder, readable
from gps_keras.classifier.predictions import predictions_of
from gps_keras.classifier.suggestions import chosen
from gps_keras.storage.record import Photo
from gps_keras.utils.arrays import batched
from gps_keras.utils.errors import InputError
from gps_keras.utils.text import counted

MOST_BYTES, MOST_PHOTOS = 100_000_000, 5000


class NotHeldError(InputError):
    """The photos must be sent again."""


class Pile:
    """Holds each photo's features, or its pixels for a network that goes on training.

    Beyond `capacity` photos, those used longest ago make room. It is for one thread at a time.
    """

    def __init__(self) -> None:
        self._photos: dict[str, Photo] = {}
        self._made_by: object = None
        self.capacity = MOST_PHOTOS

    def add(self, classifier: ImageClassifier, images: Sequence[AnyImage]) -> list[str | None]:
        """An id for each image, or None for one that cannot be read."""
        model = self._fitted_to(classifier)
        frozen = model if isinstance(model, FrozenModel) else None
        samples = list(samples_of(images, range(len(images))))
        ids: list[str | None] = [None] * len(samples)
        decoder = Decoder.of(model, model.features if frozen else list)
        for photo in readable(decoder.photos(samples), skip=True):
            ids[int(photo.sample.class_name)] = key = f"{photo.hash:016x}"
            self._photos.pop(key, None)
            own = photo._replace(sample=without_pixels(photo.sample), inputs=photo.inputs.copy())
            self._photos[key] = own
            if frozen:
                frozen.encoder.held[photo.hash] = own.inputs
            self.capacity = min(MOST_PHOTOS, MOST_BYTES // own.inputs.nbytes)
            if len(self._photos) > self.capacity:
                del self._photos[next(iter(self._photos))]
        return ids

    def review(self, classifier: ImageClassifier, ids: Sequence[str], count: int) -> dict[str, Any]:
        """The `next` ids to label, and what the model has learnt or guesses of all the `photos`."""
        model, ids = self._fitted_to(classifier), list(dict.fromkeys(ids))
        if missing := len(set(ids) - self._photos.keys()):
            raise NotHeldError(
                f"The server does not hold {counted(missing, 'photo')} of these. It holds the last "
                f"{len(self._photos):,} that it was sent. Send them again, or fewer at a time."
            )
        self._photos |= {key: self._photos.pop(key) for key in ids}
        photos, guesses = [self._photos[key] for key in ids], []
        if not isinstance(model, FrozenModel):
            parts = batched((x.inputs for x in photos), Decoder.of(model, list).batch_size)
            rows = (row for part in parts for row in model.features(np.stack(part)))
            photos = [x._replace(inputs=row) for x, row in zip(photos, rows, strict=True)]
        learnt = model.classes_of(photo.hash for photo in photos)
        for each, name in zip(predictions_of(model, photos), learnt, strict=True):
            own = {field: getattr(each, field) for field in ("label", "probability", "known")}
            guesses.append(own | {"learned": name})
        return {
            "revision": model.revision,
            "next": [ids[row] for row in chosen(model, photos, count)],
            "photos": dict(zip(ids, guesses, strict=True)),
        }

    def _fitted_to(self, classifier: ImageClassifier) -> Model:
        """Another model may have taken the folder's place."""
        model = classifier._built()
        made_by = model.encoder if isinstance(model, FrozenModel) else model.side
        if made_by != self._made_by:
            self._photos, self._made_by = {}, made_by
        return model
