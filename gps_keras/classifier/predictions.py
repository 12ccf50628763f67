"""Asking a model about images."""

import dataclasses
import heapq
from collections.abc import Iterable, Iterator, Sequence

import numpy as np

from gps_keras.classifier.model import Model
from gps_keras.classifier.photos import Decoder, unreadable
from gps_keras.data.io.tree import File
from gps_keras.data.source import Sample
from gps_keras.storage.record import Photo
from gps_keras.utils.arrays import NEVER, batched
from gps_keras.utils.notes import note


@dataclasses.dataclass(frozen=True)
class Prediction:
    """A model's answer for one image.

    Attributes:
        label: The class with the highest cost times probability: with no costs, the likeliest.
            Only the suggestions of an empty model have None.
        probability: The estimated chance that this class is right.
        known: False if the image is unlike every class that the model has learnt.
        probabilities: Each class's probability, by name.
        path: The image's file, or None if it was not given by a path.
        novelty: Near 0 at a class's mean, and higher away from all. `known` is a threshold on it.
        scores: Each class's score, by name. A class that cannot be predicted has -1e9.
        revision: Names the state of the model that gave this answer.
    """

    label: str
    probability: float
    known: bool
    probabilities: dict[str, float]
    path: str | None
    novelty: float
    scores: dict[str, float]
    revision: str

    def top(self, count: int) -> list[str]:
        """The classes with the highest scores, in order, without any that cannot be predicted."""
        possible = (name for name, score in self.scores.items() if score != NEVER)
        return heapq.nlargest(count, possible, key=self.scores.__getitem__)


def predictions(
    model: Model, samples: Iterable[Sample], skip_unreadable: bool | None = None
) -> Iterator[Prediction]:
    for photos in with_features(model, samples, skip_unreadable):
        yield from predictions_of(model, photos)


def with_features(
    model: Model, samples: Iterable[Sample], skip_unreadable: bool | None = None
) -> Iterator[list[Photo]]:
    """In batches. All unreadable images are named at the end. None leaves no choice to skip."""
    decoder, problems, any_read = Decoder.of(model, list), [], False
    for batch in batched(decoder.photos(samples), decoder.batch_size):
        problems += [each for each in batch if isinstance(each, str)]
        photos = [each for each in batch if not isinstance(each, str)]
        any_read |= bool(photos)
        if photos and (skip_unreadable or not problems):
            rows = model.features(np.stack([photo.inputs for photo in photos]))
            yield [x._replace(inputs=row.copy()) for x, row in zip(photos, rows, strict=True)]
    if problems and not (skip_unreadable and any_read):
        raise unreadable(problems, may_skip=any_read and skip_unreadable is not None)
    for problem in problems:
        note(f"Left out the unreadable image {problem}.")


def predictions_of(model: Model, photos: Sequence[Photo]) -> Iterator[Prediction]:
    """For photos whose `inputs` are their features. An empty model gives the label None."""
    answer = (
        model.names and photos and model.classifier.answer(np.stack([x.inputs for x in photos]))
    )
    for row, photo in enumerate(photos):
        path = file.path if isinstance(file := photo.sample.picture, File) else None
        if not answer:
            yield Prediction(None, 0.0, False, {}, path, 1.0, {}, model.revision)  # type: ignore[arg-type]
            continue
        scores, shares = (
            dict(zip(model.names, answer[output][row].tolist(), strict=True))
            for output in ("scores", "probabilities")
        )
        label = model.names[answer["scores"][row].argmax()]
        yield Prediction(
            label=label,
            probability=shares[label],
            known=answer["known"][row].item(),
            probabilities=shares,
            path=path,
            novelty=answer["novelty"][row].item(),
            scores=scores,
            revision=model.revision,
        )
