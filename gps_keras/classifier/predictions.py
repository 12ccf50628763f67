"""Asking a model about images."""

import dataclasses
import heapq
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import NamedTuple, Self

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
        probability: The estimated chance that this class is right.
        known: False if the image is unlike every class that the model has learnt.
        probabilities: Each class's probability, by name.
        path: The image's file, or None if it was not given by a path.
        novelty: Near 0 at a class's mean, and higher away from all. `known` is a threshold on it.
        scores: Each class's score, by name. A class that cannot be predicted has -1e9.
    """

    label: str
    probability: float
    known: bool
    probabilities: dict[str, float]
    path: str | None
    novelty: float
    scores: dict[str, float]

    def top(self, count: int) -> list[str]:
        """The classes with the highest scores, in order, without any that cannot be predicted."""
        possible = (name for name, score in self.scores.items() if score != NEVER)
        return heapq.nlargest(count, possible, key=self.scores.__getitem__)


class Labeller(NamedTuple):
    """`answer` maps uint8 images of `side` pixels to the outputs of an export."""

    names: Sequence[str]
    side: int
    bicubic: bool
    answer: Callable[[np.ndarray], dict[str, np.ndarray]]
    doubt: str

    @classmethod
    def of(cls, model: Model) -> Self:
        classifier = model.classifier
        return cls(
            model.names,
            model.side,
            model.settings["bicubic"],
            lambda images: classifier.answer(model.features(images)),
            classifier.calibration.doubt,
        )

    def predictions(
        self, samples: Iterable[Sample], skip_unreadable: bool | None = None
    ) -> Iterator[Prediction]:
        """In order. All unreadable images are named at the end. None leaves no choice to skip."""
        decoder, problems, any_read = Decoder(self.side, self.bicubic, list), [], False
        for batch in batched(decoder.photos(samples), decoder.batch_size):
            problems += [each for each in batch if isinstance(each, str)]
            photos = [each for each in batch if not isinstance(each, str)]
            any_read |= bool(photos)
            if photos and (skip_unreadable or not problems):
                yield from self._of(photos)
        if problems and not (skip_unreadable and any_read):
            raise unreadable(problems, may_skip=any_read and skip_unreadable is not None)
        for problem in problems:
            note(f"Left out the unreadable image {problem}.")

    def _of(self, photos: Sequence[Photo]) -> Iterator[Prediction]:
        answer = self.answer(np.stack([photo.inputs for photo in photos]))
        for row, photo in enumerate(photos):
            scores, shares = (
                dict(zip(self.names, answer[output][row].tolist(), strict=True))
                for output in ("scores", "probabilities")
            )
            label, file = self.names[answer["scores"][row].argmax()], photo.sample.picture
            yield Prediction(
                label=label,
                probability=shares[label],
                known=answer["known"][row].item(),
                probabilities=shares,
                path=file.path if isinstance(file, File) else None,
                novelty=answer["novelty"][row].item(),
                scores=scores,
            )
