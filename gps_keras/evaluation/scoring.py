"""Scoring classifiers on labelled images."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from gps_keras.data import ImageSet
from gps_keras.evaluation.scorecard import Scorecard
from gps_keras.networks.confidence import LinearClassifier
from gps_keras.utils.text import refuse_lookalikes

if TYPE_CHECKING:
    from gps_keras.learners.stream_model import StreamModel


def scorecards(
    classifiers: Sequence[tuple[Sequence[str], LinearClassifier]],
    features: Iterable[np.ndarray],
    truth: Any,
    picture: Callable[[int], tuple[np.ndarray, str]],
) -> list[Scorecard]:
    """Takes each classifier with its class names. `truth` names the class of each row."""
    batches = [[(np.zeros(0, int), np.zeros(0), np.zeros(0, bool))] * len(classifiers)]
    batches += ([_verdicts(each.answer(rows)) for _, each in classifiers] for rows in features)
    cards = []
    for (names, _), own in zip(classifiers, zip(*batches, strict=True), strict=True):
        best, probability, known = map(np.concatenate, zip(*own, strict=True))
        guesses = np.array(names)[best]
        cards.append(Scorecard(names, np.array(truth, str), guesses, probability, known, picture))
    return cards


def score_test_split(
    learners: Sequence[StreamModel], data: ImageSet, rows: np.ndarray
) -> list[Scorecard]:
    """The learners must have equal encoders, since only the first one's runs."""
    first, test = learners[0], data.test
    size = first.inference_batch_size
    refuse_lookalikes(first.class_names, data.class_names)
    batches = (test.images[rows[n : n + size]] for n in range(0, len(rows), size))
    return scorecards(
        [(learner.class_names, learner.classifier()) for learner in learners],
        map(first.features_on_batch, batches),
        np.array(data.class_names)[test.labels[rows]],
        lambda n: (test.images[rows[n]], test.origins[rows[n]]),
    )


def _verdicts(found: dict[str, np.ndarray]) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    return found["scores"].argmax(1), found["probabilities"].max(1), found["known"]
