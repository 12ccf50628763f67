"""Choosing the photos of a pile that are most worth labelling. docs/models.md has the rule."""

import dataclasses
import itertools
from collections.abc import Iterator, Sequence

import numpy as np

from gps_keras.classifier.given import without_pixels
from gps_keras.classifier.model import Model
from gps_keras.classifier.predictions import Prediction, predictions_of, with_features
from gps_keras.data.near_copies import near_copy_groups
from gps_keras.data.source import Source
from gps_keras.storage.record import Photo, Record
from gps_keras.utils.arrays import unit_rows
from gps_keras.utils.notes import Remark, note
from gps_keras.utils.progress import progress
from gps_keras.utils.text import counted

MOST_HELD = 10_000
_MOST_COMPARED, _COMPONENTS = 1000, 32
_FARTHEST = 4.0  # The squared distance between two opposite unit vectors.


@dataclasses.dataclass(frozen=True)
class Suggestion(Prediction):
    """`index` is the place that `predict` would give the image, and so finds one with no path."""

    index: int


def suggest(model: Model, source: Source, count: int, skip_unreadable: bool) -> list[Suggestion]:
    """A large pile is taken in parts, and the best of each part go on to meet the next."""
    held: list[Photo] = []
    places, seen = list[int](), 0

    def keep(count: int) -> None:
        rows = chosen(model, held, count)
        held[:], places[:] = [held[row] for row in rows], [places[row] for row in rows]

    with progress("Looking", source.count, "images") as step:
        for photos in with_features(model, source.samples(), skip_unreadable):
            held += (photo._replace(sample=without_pixels(photo.sample)) for photo in photos)
            places += range(seen, seen := seen + len(photos))
            step(len(photos))
            if len(held) >= MOST_HELD + count:
                keep(max(count, MOST_HELD // 10))
    keep(count)
    if len(held) < min(count, seen):
        others = counted(seen - len(held), "image")
        note(Remark(f"Passed over {others} that the model has learnt, or that are near-copies."))
    pairs = zip(predictions_of(model, held), places, strict=True)
    return [Suggestion(**vars(guess), index=place) for guess, place in pairs]


def chosen(model: Model, photos: Sequence[Photo], count: int) -> list[int]:
    """The places of up to `count` photos, the best first. Their `inputs` are their features."""
    if not (count and photos and len(rows := _unlearnt(model, photos))):
        return []
    features = np.stack([photos[row].inputs for row in rows])
    doubts, guesses = _doubts(model, features)
    # A photo that is unlike every class counts as one of the smallest.
    sizes = np.append(model.counts, min(model.counts, default=1)).clip(1)
    order = np.argsort(-doubts / sizes[guesses], kind="stable")
    best, rest = order[:_MOST_COMPARED], order[_MOST_COMPARED:count]
    learnt = model.learnt_features()
    points = _reduced(features[best, -learnt.shape[1] :], learnt)
    picks = list(itertools.islice(_covering(*points, doubts[best], guesses[best], sizes), count))
    return rows[np.concatenate([best[picks], rest])].tolist()


def _unlearnt(model: Model, photos: Sequence[Photo]) -> np.ndarray:
    """One photo of each group of near-copies that has none learnt, in a repeatable random order."""
    pile = Record.of_photos(photos, [0] * len(photos))
    both = model.record.joined(pile)
    own, groups = np.split(near_copy_groups(both.sketches, both.families), [len(model.record)])
    # What a run has learnt may have no sketch, and is known by its hash alone.
    learnt = np.concatenate([own, groups[model.record.find(pile.hashes) >= 0]])
    rows = np.argsort(pile.hashes, kind="stable")
    rows = rows[np.sort(np.unique(groups[rows], return_index=True)[1])]
    return rows[~np.isin(groups[rows], learnt)]


def _doubts(model: Model, features: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Up to 1 for a photo between two classes or far from all. Then its label, -1 if unknown."""
    if len(model.names) < 2:
        return np.ones(len(features)), np.full(len(features), -1)
    answer = model.classifier.answer(features)
    margins = np.ptp(np.partition(answer["scores"], -2, 1)[:, -2:], axis=1)
    ranks = np.maximum((-margins).argsort().argsort(), answer["novelty"].argsort().argsort())
    guesses = np.where(answer["known"], answer["scores"].argmax(1), -1)
    return ((ranks + 1) / len(ranks)) ** 2, guesses


def _reduced(pile: np.ndarray, learnt: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Both along the pile's leading components, at unit length."""
    pile, learnt = (unit_rows(each.astype(np.float32)) for each in (pile, learnt))
    pile, learnt = pile - pile.mean(0), learnt - pile.mean(0)
    axes = unit_rows(np.linalg.eigh(pile @ pile.T)[1][:, -_COMPONENTS:].T @ pile).T
    return unit_rows(pile @ axes), unit_rows(learnt @ axes)


def _covering(
    pile: np.ndarray, learnt: np.ndarray, doubts: np.ndarray, guesses: np.ndarray, sizes: np.ndarray
) -> Iterator[int]:
    """Each pick most shortens the doubtful photos' distances to the nearest labelled one.

    That gain is divided by the size of the pick's guessed class, so that rare classes catch up.
    """
    distances, sizes = 2 - 2 * pile @ pile.T, sizes.copy()
    nearest, picks = np.min(2 - 2 * pile @ learnt.T, 1, initial=_FARTHEST), list[int]()
    for _ in pile:
        gains = doubts.astype(np.float32) @ np.maximum(nearest[:, None] - distances, 0)
        gains[picks] = -1
        picks.append(pick := int(np.argmax(gains / sizes[guesses])))
        yield pick
        nearest = np.minimum(nearest, distances[pick])
        sizes[guesses[pick]] += 1
