"""Asking a model about images: predictions, and its score on labelled ones."""

import dataclasses
from collections.abc import Iterator, Sequence

import numpy as np

from gps_keras.data.source import Sample, Source
from gps_keras.evaluation.scorecard import Scorecard
from gps_keras.evaluation.scoring import scorecards
from gps_keras.models.model import Model, Tell
from gps_keras.models.record import Photo, Record
from gps_keras.teaching.photos import Pictures, Reading, readable
from gps_keras.utils.arrays import batched
from gps_keras.utils.errors import InputError
from gps_keras.utils.progress import slow_progress
from gps_keras.utils.text import counted, refuse_lookalikes

_BATCH = 64


@dataclasses.dataclass(frozen=True)
class Prediction:
    """A model's answer for one image.

    Attributes:
        label: The likeliest class.
        probability: The estimated chance that this class is right.
        known: False if the image is unlike every class that the model has learnt.
        probabilities: Each class's probability, by name.
    """

    label: str
    probability: float
    known: bool
    probabilities: dict[str, float]


def predictions(model: Model, samples: Sequence[Sample]) -> list[Prediction]:
    """In the order of the samples."""
    classifier, found = model.classifier, {}
    numbered = (sample._replace(group=str(n)) for n, sample in enumerate(samples))
    for batch in batched(readable(Reading.of(model, model.features).photos(numbered)), _BATCH):
        answer = classifier.answer(np.stack([photo.inputs for photo in batch]))
        for row, photo in enumerate(batch):
            shares = dict(zip(model.names, answer["probabilities"][row].tolist(), strict=True))
            label, known = model.names[answer["scores"][row].argmax()], bool(answer["known"][row])
            found[int(photo.sample.group)] = Prediction(label, shares[label], known, shares)
    return [found[place] for place in range(len(samples))]


def score(
    model: Model, source: Source, tell: Tell, skip_unreadable: bool = False
) -> Scorecard | None:
    """On the images that the model has not learnt. None if there are no such images."""
    named, learnt = (model.names, model.classifier), 0
    tested: list[Photo] = []
    truth: list[str] = []

    def unseen() -> Iterator[Photo]:
        nonlocal learnt
        photos = Reading.of(model, model.features, model.record.hashes).photos(source.samples())
        for photo in readable(photos, skip_unreadable, tell):
            advance(1)
            learnt += photo.inputs is None
            if photo.inputs is not None:
                tested.append(photo._replace(inputs=None))
                truth.append(photo.sample.class_name)
                yield photo

    samples: list[Sample] = []
    with slow_progress("Testing", source.count, "images") as advance:
        features = (np.stack([x.inputs for x in batch]) for batch in batched(unseen(), _BATCH))
        [card] = scorecards([named], features, truth, Pictures(model, samples))
    samples += [photo.sample for photo in tested]
    refuse_lookalikes(model.names, truth)
    if learnt:
        tell(f"Left out {counted(learnt, 'image')} that the model was trained on.")
    if copies := _near_copies(model, tested):
        tell(f"Found near-copies of learnt images, which flatter the accuracy: {copies:,}.")
    return card if tested else None


def evaluate(model: Model, source: Source, tell: Tell, skip_unreadable: bool = False) -> Scorecard:
    if card := score(model, source, tell, skip_unreadable):
        return card
    raise InputError("The model was trained on every image of these. Give others.")


def _near_copies(model: Model, photos: Sequence[Photo]) -> int:
    labels = {name: label for label, name in enumerate(model.names)}
    own = [labels.get(photo.sample.class_name, len(labels)) for photo in photos]
    groups = model.record.joined(Record.of_photos(photos, own)).groups
    return int(np.isin(groups[len(model.record) :], groups[: len(model.record)]).sum())
