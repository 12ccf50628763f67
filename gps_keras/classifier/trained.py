"""A model whose network trains, as `gps` does. What its weights have learnt cannot be undone."""

from __future__ import annotations

import dataclasses
import functools
import tempfile
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import TYPE_CHECKING, Any, Self

import numpy as np

from gps_keras.classifier.files import Stored
from gps_keras.classifier.model import Gathered, Model
from gps_keras.core.confidence import LinearClassifier
from gps_keras.storage.record import UNKNOWN, Record
from gps_keras.utils.errors import InputError
from gps_keras.utils.forking import require_own_tensorflow
from gps_keras.utils.notes import note
from gps_keras.utils.progress import progress

if TYPE_CHECKING:
    from gps_keras.core.stream_model import StreamModel

LEARNER = "learner.keras"


@dataclasses.dataclass(frozen=True, eq=False)
class TrainedModel(Model):
    """`source` gives the Keras learner, which is loaded on first use and never changed."""

    source: Callable[[], StreamModel]

    @classmethod
    def of(cls, learner: StreamModel, settings: Mapping[str, Any], record: Record) -> Self:
        names, buffer = tuple(learner.class_names), learner.replay_buffer()
        counts = np.bincount(record.labels[record.labels != UNKNOWN], minlength=len(names))
        # Before format 3, a run did not record how many images each class had.
        least = buffer.least_counts(len(names)) if buffer else 0
        return cls(settings, names, np.maximum(counts, least), record, lambda: learner)

    def learner(self) -> StreamModel:
        require_own_tensorflow()
        return self.source()

    def features(self, images: np.ndarray) -> np.ndarray:
        return self.learner().features_on_batch(images)

    def inputs(self, images: np.ndarray) -> np.ndarray:
        return images

    def learnt_features(self) -> np.ndarray:
        if self.names:
            return self.classifier.calibration.centres
        return self.features(np.zeros((1, self.side, self.side, 3), np.uint8))[:0]

    def to_learner(self) -> StreamModel:
        learner = self._copy(self.names)
        if self.names:
            learner.use_classifier(self.classifier)
        return learner

    def contents(self) -> tuple[dict[str, Any], dict[str, np.ndarray], dict[str, Stored]]:
        return {}, {}, {LEARNER: self._stored}

    @property
    def keeps_images(self) -> bool:
        return self.learner().replay_buffer() is not None

    @property
    def can_relabel(self) -> bool:
        return self.learner().can_relabel

    @functools.cached_property
    def _stored(self) -> Stored:
        return Stored.saved_by(LEARNER, self.learner().save)

    def _solve(self) -> LinearClassifier:
        return self.learner().classifier()

    def _copy(self, names: Sequence[str]) -> StreamModel:
        learner = self.learner()
        copy = learner.with_max_classes(max(learner.max_classes or 0, len(names)))
        copy.name_classes(names)
        if copy.compiled:
            copy.compile(copy.optimizer, jit_compile=copy.suits_xla())
        return copy

    def _collect(self, chunks: Iterable[tuple[Record, np.ndarray]]) -> np.ndarray | None:
        """On disk, since a lesson's classes must be shuffled and may not fit in memory."""
        side = self.side
        with tempfile.TemporaryFile() as file:
            file.writelines(images.data for _, images in chunks)
            file.flush()
            return np.memmap(file, mode="r").reshape(-1, side, side, 3) if file.tell() else None

    def _add(self, new: Gathered, names: Sequence[str], mapping: np.ndarray) -> Self:
        learner, size = self._copy(names), self.settings["batch_size"]
        import keras

        from gps_keras.data.stream import batches

        generator = np.random.default_rng([learner.seed, int(learner.steps.numpy())])
        order = generator.permutation(len(new.record))
        stream = batches(
            new.content, order, mapping[new.record.labels[order]], size, join_rest=True
        )
        with progress("Training", max(1, len(order) // size), "steps") as advance:
            steps = keras.callbacks.LambdaCallback(
                on_train_batch_end=lambda batch, logs: advance(1)
            )
            try:
                learner.fit(stream, verbose=0, callbacks=[steps], all_new=True)
            except FloatingPointError as error:
                raise InputError(f"{error} The model is as it was.") from None
        return dataclasses.replace(self, source=lambda: learner)

    def _remove(self, rows: Record, inputs: np.ndarray) -> Self:
        learner, buffer = self._copy(self.names), self.learner().replay_buffer()
        learner.discard(inputs, rows.labels)
        stays = "weights" if not buffer or buffer.is_editable else "weights and its replay buffer"
        note(f"What {self.settings['method']} learnt from the images before stays in its {stays}.")
        return dataclasses.replace(self, source=lambda: learner)

    def _relabel(self, mapping: np.ndarray) -> Self:
        if not self.can_relabel:
            raise InputError(
                f"{self.settings['method']} has learnt weights for each class, so it cannot remove "
                "or join classes. gps, gps_plus, slda and slda_plus can."
            )
        learner = self._copy(self.names)
        learner.relabel(mapping)
        learner.name_classes(map(str, range(mapping.max() + 1)))
        if np.any(self.counts[mapping < 0]):
            note("The stored images are gone. What the network learnt from them stays in it.")
        return dataclasses.replace(self, source=lambda: learner)
