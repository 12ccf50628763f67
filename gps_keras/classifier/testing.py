"""A model's score on labelled images."""

from collections.abc import Iterator, Sequence

import numpy as np

from gps_keras.classifier.model import Model
from gps_keras.classifier.photos import Decoder, LabelledImages, pixels_of, readable
from gps_keras.core.scorecard import Scorecard, scorecards
from gps_keras.storage.record import Photo, Record
from gps_keras.utils.arrays import batched
from gps_keras.utils.errors import InputError
from gps_keras.utils.notes import note
from gps_keras.utils.progress import progress
from gps_keras.utils.text import counted, refuse_lookalikes

_BATCH = 64


def score(model: Model, images: LabelledImages) -> Scorecard:
    """On the images that the model has not learnt."""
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
                tested.append(photo._replace(inputs=None))
                truth.append(photo.sample.class_name)
                yield photo

    with progress("Testing", source.count, "images") as advance:
        features = (np.stack([x.inputs for x in batch]) for batch in batched(unseen(), _BATCH))
        [card] = scorecards([named], features, truth, lambda n: pixels_of(model, tested[n].sample))
    refuse_lookalikes(model.names, truth)
    if learnt:
        note(f"Left out {counted(learnt, 'image')} that the model was trained on.")
    if copies := _near_copies(model, tested):
        note(f"Found near-copies of learnt images, which flatter the accuracy: {copies:,}.")
    if not tested:
        raise InputError("The model was trained on every image of these. Give others.")
    return card


def _near_copies(model: Model, photos: Sequence[Photo]) -> int:
    labels = {name: label for label, name in enumerate(model.names)}
    own = [labels.get(photo.sample.class_name, len(labels)) for photo in photos]
    groups = model.record.joined(Record.of_photos(photos, own)).groups
    return int(np.isin(groups[len(model.record) :], groups[: len(model.record)]).sum())
