"""A model's score on labelled images."""

import dataclasses
from collections.abc import Iterator, Sequence

import numpy as np

from gps_keras.classifier.given import LabelledImages
from gps_keras.classifier.model import Model
from gps_keras.classifier.photos import Decoder, pixels_of, readable
from gps_keras.core.scorecard import Scorecard, scorecards
from gps_keras.storage.record import Photo, Record
from gps_keras.utils.arrays import batched
from gps_keras.utils.errors import InputError
from gps_keras.utils.messages import argument, message
from gps_keras.utils.notes import note
from gps_keras.utils.progress import progress
from gps_keras.utils.text import counted, refuse_lookalikes

_BATCH = 64


def score(model: Model, images: LabelledImages, near_copies: bool) -> Scorecard:
    """On the images that the model has not learnt, and with or without their `near_copies`."""
    source, named, learnt = images.source, (model.names, model.classifier), 0
    tested: list[Photo] = []
    truth: list[str] = []

    def unseen() -> Iterator[Photo]:
        nonlocal learnt
        photos = Decoder.of(model, model.features, model.record.hashes).photos(source.samples())
        for photo in readable(photos, images.skip_unreadable):
            advance(1)
            learnt += photo.inputs is None
            if photo.inputs is not None:
                tested.append(photo._replace(sample=images.remembered(photo.sample), inputs=None))
                truth.append(photo.sample.class_name)
                yield photo

    with progress("Testing", source.count, "images") as advance:
        features = (np.stack([x.inputs for x in batch]) for batch in batched(unseen(), _BATCH))
        [card] = scorecards([named], features, truth, lambda n: pixels_of(model, tested[n].sample))
    refuse_lookalikes(model.names, truth)
    if learnt:
        note(f"Left out {counted(learnt, 'image')} that the model was trained on.")
    if not tested:
        raise InputError("The model was trained on every image of these. Give others.")
    own, groups = np.split(_groups(model, tested), [len(model.record)])
    card, copies = dataclasses.replace(card, groups=groups), np.isin(groups, own)
    if near_copies or not copies.any():
        return card
    what = f"{counted(copies.sum(), 'image')} that the model has learnt near-copies of"
    remedy = message("{it} scores those too.", it=argument("near_copies", True))
    if copies.all():
        raise InputError.of("All that is left is {what}. {remedy}", what=what, remedy=remedy)
    note(message("Left out {what}. {remedy}", what=what, remedy=remedy))
    return card.of_rows(np.flatnonzero(~copies))


def _groups(model: Model, photos: Sequence[Photo]) -> np.ndarray:
    """Of the learnt images, and then of these."""
    labels = {name: label for label, name in enumerate(model.names)}
    own = [labels.get(photo.sample.class_name, len(labels)) for photo in photos]
    return model.record.joined(Record.of_photos(photos, own)).groups
