"""A model of `slda` or `slda_plus`. Its images can be added, taken out and merged exactly."""

from __future__ import annotations

import dataclasses
import functools
from collections.abc import Iterable, Mapping, Sequence
from typing import TYPE_CHECKING, Any, Self

import numpy as np

from gps_keras.classifier.bursts import with_bursts_as_one
from gps_keras.classifier.encoder import Encoder
from gps_keras.classifier.estimate import LeftOut
from gps_keras.classifier.files import Stored
from gps_keras.classifier.model import Gathered, Model
from gps_keras.classifier.statistics import Statistics, even_sample
from gps_keras.core.confidence import LinearClassifier
from gps_keras.lda.solution import LDA
from gps_keras.storage.record import UNKNOWN, Photo, Record, image_hashes
from gps_keras.utils.errors import InputError
from gps_keras.utils.notes import note
from gps_keras.utils.text import counted

if TYPE_CHECKING:
    from gps_keras.lda.slda import SLDA

_SAME_VECTOR = 2e-3  # Of its length. Rounding to float16 moves it a tenth as far.
_DOUBT_OF_ONE_PHOTO = 1.0  # Of the usual gap between an image's own class and the best other.


@dataclasses.dataclass(frozen=True, eq=False)
class FrozenModel(Model):
    """It scores by the `cosine`, unless it is of `slda` or an older release stored it."""

    encoder: Encoder
    statistics: Statistics
    cosine: bool

    @classmethod
    def of(cls, learner: SLDA, settings: Mapping[str, Any], record: Record) -> Self:
        """Moves the learner's statistics into a new model."""
        names, (vectors, labels) = tuple(learner.class_names), learner.sample.rows()
        statistics, counts = Statistics.empty(vectors.shape[1]), np.zeros(len(names), np.int64)
        if len(labels):
            whole = learner.statistics.moments()
            own = slice(len(names))
            moments = dataclasses.replace(whole, counts=whole.counts[own], means=whole.means[own])
            counts[: len(moments.counts)] = moments.counts
            # A run does not know which images its vectors are of. `match_run_vector` finds out.
            rows = Record.of_hashes(image_hashes(vectors), labels)
            statistics = Statistics.of(rows, vectors, moments)
        return cls(settings, names, counts, record, Encoder.of(learner), statistics, learner.cosine)

    def features(self, images: np.ndarray) -> np.ndarray:
        return self.encoder.features(images)

    def inputs(self, images: np.ndarray) -> np.ndarray:
        return self.encoder.vectors(images)

    def learnt_features(self) -> np.ndarray:
        return self.statistics.vectors[:, -self.encoder.shrinkage.part_sizes[-1] :]

    def to_learner(self) -> SLDA:
        empty, statistics = self.encoder.learner(), self.statistics
        learner = empty.with_max_classes(max(empty.max_classes, len(self.names)))
        learner.name_classes(self.names)
        learner.cosine = self.cosine
        if self.names:
            learner.statistics.assign(statistics.all_moments())
            sample = even_sample(statistics.rows, learner.calibration_size)
            rows = statistics.rows[sample]
            learner.sample.assign(statistics.vectors[sample], rows.labels, rows.hashes % 2**31)
            learner.use_classifier(self.classifier)
        return learner

    def contents(self) -> tuple[dict[str, Any], dict[str, np.ndarray], dict[str, Stored]]:
        facts = {"encoder": self.encoder.facts, "cosine": self.cosine}
        return facts, self.statistics.arrays(), self.encoder.files()

    def after_change(self, before: Model) -> Self:
        kept = super().after_change(before)
        if self.counts.sum() < before.counts.sum():
            kept = dataclasses.replace(kept, statistics=self.statistics.without_traces())
        if self is before or self.cosine or not self.encoder.shrinkage.part_weights:
            return kept
        if before.names:
            note(
                "An earlier release made this model. From now on it scores by a rule that is fair "
                "to small classes. So its scores and novelties have a new scale, and some labels "
                "may change."
            )
        return dataclasses.replace(kept, cosine=True)

    def merged(self, other: Model) -> Self:
        """An image that both have learnt counts once, under its label in `other`."""
        if not isinstance(other, FrozenModel):
            return other.merged(self)  # type: ignore[return-value]
        if not self.encoder.is_like(other.encoder):
            raise InputError(
                "The two models turn images into different features, so they cannot be merged. "
                "Make both with the same method, encoder, image size, precision, flip and seed."
            )
        shared = self.record[other.record.find(self.record.hashes) >= 0]
        kept = self.statistics.rows.joined(other.statistics.rows)
        places = kept.find(shared.hashes)
        once = (places >= 0) & (shared.labels != UNKNOWN)
        if not once.all():
            note(
                f"Both models have learnt {counted(np.sum(~once), 'image')} whose features "
                "neither has kept. These now count twice."
            )
        theirs = other.record.labels[other.record.find(shared.hashes)]
        pairs = zip(shared.labels[once], theirs[once], strict=True)
        if changed := sum(b != UNKNOWN and self.names[a] != other.names[b] for a, b in pairs):
            note(
                f"The models disagree on the class of {counted(changed, 'image')}. "
                "The other model's class is taken."
            )
        vectors = np.concatenate([self.statistics.vectors, other.statistics.vectors])
        rest = self._without(shared[once], vectors[places[once]])
        arriving = Gathered(list(other.names), other.record, other.statistics)
        both = rest._plus(arriving, other.counts)
        both = dataclasses.replace(both, filings=self.filings.joined(other.filings))
        return both.with_costs({**self.costs, **other.costs}).pruned(self)

    def hashes_to_match(self) -> np.ndarray:
        unkept = self.statistics.rows.find(self.record.hashes) < 0
        return self.record.hashes[unkept & bool(len(self._unnamed))]

    def match_run_vector(self, photo: Photo) -> Self:
        if photo.inputs is None or not len(self._unnamed):
            return self
        rows, vector = self.statistics.rows, photo.inputs.astype(np.float32)
        gaps = np.linalg.norm(self.statistics.vectors[self._unnamed] - vector, axis=1)
        if gaps.min() > _SAME_VECTOR * np.linalg.norm(vector) or rows.find(photo.hash) >= 0:
            return self
        place = self._unnamed[gaps.argmin()]
        found = Record.of_photos([photo], [rows.labels[place]])
        order = np.where(np.arange(len(rows)) == place, len(rows), np.arange(len(rows)))
        return dataclasses.replace(
            self,
            record=self.record.without([photo.hash]).joined(found),
            statistics=dataclasses.replace(self.statistics, rows=rows.joined(found)[order]),
        )

    def left_out(self) -> LeftOut | None:
        return self._left_out if len(self.names) > 1 else None

    @functools.cached_property
    def _left_out(self) -> LeftOut:
        """Passes over a run's images, and any that has a near-copy whose vector was not kept."""
        rows, all_groups, lda = self.statistics.rows, self.record.groups, self._lda
        groups = np.append(all_groups, len(all_groups))[self.record.find(rows.hashes)]
        whole = np.bincount(all_groups, minlength=len(all_groups) + 1)
        groups[np.bincount(groups)[groups] != whole[groups]] = -1
        shots, shot_of = self._shots
        groups, labels = groups[self._first_frames], shots.rows.labels
        cost_bias = self.classifier.cost_bias[lda.present]
        guesses, likeliest = np.full((2, len(labels)), -1)
        leads = np.zeros(len(labels))
        for places, scores in lda.left_out(groups):
            guesses[places] = lda.present[np.argmax(scores + cost_bias, 1)]
            likeliest[places] = lda.present[scores.argmax(1)]
            own = np.arange(len(places)), np.searchsorted(lda.present, labels[places])
            own_scores, scores[own] = scores[own], -np.inf
            leads[places] = own_scores - scores.max(1)
        # A class that rests on few photos loses and wins some wrongly, however they are filed.
        fewest = np.minimum(shots.counts[labels] - 1, shots.counts[likeliest]).clip(1)
        usual = np.abs(leads).sum() / max(np.sum(guesses >= 0), 1)
        suspicion = -leads - _DOUBT_OF_ONE_PHOTO * usual / fewest
        tried = guesses[shot_of] >= 0
        found = (each[shot_of[tried]] for each in (guesses, likeliest, suspicion))
        return LeftOut(rows[tried], len(np.unique(groups[guesses >= 0])), *found)

    @functools.cached_property
    def _unnamed(self) -> np.ndarray:
        """The places of the kept vectors that came from a run."""
        return np.flatnonzero(self.record.find(self.statistics.rows.hashes) < 0)

    @functools.cached_property
    def _shots(self) -> tuple[Statistics, np.ndarray]:
        """The statistics that it solves, and the place in them of each kept row."""
        if not self.cosine:
            return self.statistics, np.arange(len(self.statistics.rows))
        return with_bursts_as_one(self.statistics, self.encoder.shrinkage.part_sizes[-1])

    @functools.cached_property
    def _first_frames(self) -> np.ndarray:
        """For each row that it solves, the first kept row that it stands for."""
        return np.unique(self._shots[1], return_index=True)[1]

    @functools.cached_property
    def _lda(self) -> LDA:
        kept = self._shots[0]
        return LDA(
            self.encoder.shrinkage, kept.vectors, kept.rows.labels, kept.moments, self.cosine
        )

    def _solve(self) -> LinearClassifier:
        groups = self.statistics.rows.groups[self._first_frames]
        sample = even_sample(self._shots[0].rows, self.encoder.facts["calibration_size"], groups)
        # The sample may end inside a burst, whose other frames would then give the answer away.
        groups = np.where(np.isin(groups, groups[sample]), groups, -1)
        return self._lda.classifier(len(self.names), groups)

    def _collect(self, chunks: Iterable[tuple[Record, np.ndarray]]) -> Statistics:
        statistics = Statistics.empty(self.encoder.size)
        for rows, vectors in chunks:
            same_labels = np.arange(rows.labels.max() + 1)
            statistics = statistics.merged(Statistics.of(rows, vectors), same_labels)
        return statistics

    def _add(self, new: Gathered, names: Sequence[str], mapping: np.ndarray) -> Self:
        return dataclasses.replace(self, statistics=self.statistics.merged(new.content, mapping))

    def _remove(self, rows: Record, inputs: np.ndarray) -> Self:
        return dataclasses.replace(self, statistics=self.statistics.without(rows, inputs))

    def _relabel(self, mapping: np.ndarray) -> Self:
        statistics = self.statistics.relabelled(mapping)
        kept = np.sum(mapping[self.statistics.rows.labels] < 0)
        if statistics.moments and (left := self.counts[mapping < 0].sum() - kept):
            note(
                f"The model had not kept the features of {counted(left, 'removed image')}, so "
                "their spread stays in the covariance that all classes share. To take a large "
                "class out exactly, forget its images instead."
            )
        return dataclasses.replace(self, statistics=statistics)
