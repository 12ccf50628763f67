"""What every model does with classes and images, whichever method learns them."""

from __future__ import annotations

import abc
import dataclasses
import functools
import hashlib
import numbers
import unicodedata
from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple, Self

import numpy as np

from gps_keras.classifier.estimate import Estimate, LeftOut
from gps_keras.classifier.files import Stored
from gps_keras.classifier.filings import Filings
from gps_keras.core.confidence import LinearClassifier
from gps_keras.data.source import MAX_CLASSES
from gps_keras.storage.record import UNKNOWN, Photo, Record
from gps_keras.utils.arrays import batched
from gps_keras.utils.errors import InputError, require_number
from gps_keras.utils.text import a_few, refuse_lookalikes

if TYPE_CHECKING:
    from gps_keras.core.stream_model import StreamModel


CHUNK = 1024
_HIGHEST_COST = 1e6


def checked_name(name: object) -> str:
    """A class name as it is stored. A whole number stands for its digits."""
    if isinstance(name, numbers.Integral) and not isinstance(name, bool):
        return str(int(name))
    if not isinstance(name, str) or not name.strip() or "\0" in name:
        raise InputError(f"A class name must be text that is not blank, but is {name!r}.")
    if name != name.encode(errors="replace").decode():
        raise InputError(f"The class name {name!r} is not valid Unicode. Rename it.")
    # `str` would give the name of an enum's member, and not its value.
    return unicodedata.normalize("NFC", name.encode().decode())


class Gathered(NamedTuple):
    """New images that a model can take in. The labels of `record` are places in `names`."""

    names: list[str]
    record: Record
    content: Any


@dataclasses.dataclass(frozen=True, eq=False)
class Model(abc.ABC):
    """One state of a model. A change returns a new one, so a change that fails leaves no trace.

    Attributes:
        settings: The flags that it was made with, and whether small images are enlarged `bicubic`.
        names, counts: Each label's class, and the number of images learnt of it.
        costs: Of missing a class, by its name, where that is not 1.
        has_forgotten: Whether an image was ever taken out.
        filings: An image that has none was never moved, and so was filed under its own class.
    """

    settings: Mapping[str, Any]
    names: tuple[str, ...]
    counts: np.ndarray
    record: Record
    costs: Mapping[str, float] = dataclasses.field(default_factory=dict, kw_only=True)
    has_forgotten: bool = dataclasses.field(default=False, kw_only=True)
    filings: Filings = dataclasses.field(default_factory=Filings, kw_only=True)

    @abc.abstractmethod
    def features(self, images: np.ndarray) -> np.ndarray:
        """What the classifier scores, for uint8 images of the model's size."""

    @abc.abstractmethod
    def inputs(self, images: np.ndarray) -> np.ndarray:
        """What the model learns from, for such images."""

    @abc.abstractmethod
    def learnt_features(self) -> np.ndarray:
        """The last features of what it has learnt, as far as it keeps them. It may keep none."""

    @abc.abstractmethod
    def to_learner(self) -> StreamModel:
        """A Keras learner of its own, which gives the same answers."""

    @abc.abstractmethod
    def contents(self) -> tuple[dict[str, Any], dict[str, np.ndarray], dict[str, Stored]]:
        """What its folder holds besides the attributes above: facts, arrays and files."""

    @abc.abstractmethod
    def _solve(self) -> LinearClassifier: ...

    @abc.abstractmethod
    def _collect(self, chunks: Iterable[tuple[Record, np.ndarray]]) -> Any:
        """Makes the `content` of `Gathered` from images' rows and `inputs`."""

    @abc.abstractmethod
    def _add(self, new: Gathered, names: Sequence[str], mapping: np.ndarray) -> Self:
        """Takes the content in. Its label c is `mapping[c]`, a place in `names`."""

    @abc.abstractmethod
    def _remove(self, rows: Record, inputs: np.ndarray) -> Self:
        """Takes learnt images out, as far as the method can."""

    @abc.abstractmethod
    def _relabel(self, mapping: np.ndarray) -> Self:
        """Label c becomes `mapping[c]`, or goes where that is -1."""

    @property
    def classes(self) -> dict[str, int]:
        return dict(zip(self.names, self.counts.tolist(), strict=True))

    @property
    def side(self) -> int:
        """That of the square RGB images which it takes."""
        if not self.settings["image_size"]:
            raise InputError("Files are read as square RGB images, and this model takes others.")
        return self.settings["image_size"]

    @property
    def keeps_images(self) -> bool:
        """Whether it finds what to take out by an image's very pixels."""
        return False

    @property
    def can_relabel(self) -> bool:
        """Whether classes can be removed and joined."""
        return True

    def includes(self, other: Model) -> bool:
        """Whether it has learnt all that `other` has, under the same names and costs."""
        theirs = other.classes_of(other.record.hashes)
        if other.counts.sum() != len(theirs) or None in theirs:
            return False
        has_costs = other.costs.items() <= self.costs.items()
        return has_costs and self.classes_of(other.record.hashes) == theirs

    @functools.cached_property
    def classifier(self) -> LinearClassifier:
        if not self.names:
            raise InputError("This model has learnt nothing yet. Teach it some images first.")
        return self._costed(self._solve())

    @functools.cached_property
    def revision(self) -> str:
        """A hash of what it has learnt and how it answers, which is the same once it is stored."""
        digest = hashlib.sha256(ascii([self.names, sorted(self.costs.items())]).encode())
        solved = [self.classifier.kernel, self.classifier.bias] if self.names else []
        for array in (self.record.hashes, self.record.labels, *solved):
            digest.update(array.tobytes())
        return digest.hexdigest()[:16]

    def with_classifier(self, classifier: LinearClassifier) -> Self:
        """Spares solving for a classifier that is known already."""
        vars(self)["classifier"] = self._costed(classifier)
        return self

    def with_costs(self, costs: Mapping[str, float]) -> Self:
        """In place of those that it has."""
        if not isinstance(costs, Mapping):
            raise InputError(f'costs must be a dict, such as {{"crack": 10}}, but is {costs!r}.')
        given = {checked_name(name): cost for name, cost in costs.items()}
        for name, cost in given.items():
            if not isinstance(cost, numbers.Real):
                raise InputError(f"The cost of {name!r} must be a number, but is {cost!r}.")
            require_number(f"The cost of {name!r}", cost, 1 / _HIGHEST_COST, _HIGHEST_COST)
        self._require_classes(given)
        own = {name: float(cost) for name, cost in given.items() if cost != 1}
        return self if own == self.costs else dataclasses.replace(self, costs=own)

    def after_change(self, before: Model) -> Self:
        """As it is to be kept, once a change has made it from `before`."""
        if self is before:
            return self
        unfiled = before.record.hashes[~self.filings.has(before.record.hashes)].tolist()
        pairs = zip(unfiled, before.classes_of(unfiled), self.classes_of(unfiled), strict=True)
        filings = self.filings.with_labels({x: was for x, was, now in pairs if was and was != now})
        return dataclasses.replace(
            self,
            has_forgotten=self.has_forgotten or bool(self.counts.sum() < before.counts.sum()),
            filings=filings.only_of(self.record.hashes),
        )

    def classes_of(self, hashes: Iterable[int]) -> list[str | None]:
        """None for an image that it has not learnt, or whose class it does not know."""
        labels = rows = self.record.find(list(hashes))
        if len(self.record):
            labels = np.where(rows < 0, UNKNOWN, self.record.labels[rows])
        return [None if label == UNKNOWN else self.names[label] for label in labels.tolist()]

    def left_out(self) -> LeftOut | None:
        """None where the method cannot leave an image out."""
        return None

    def estimate(self) -> Estimate:
        return Estimate.of(self.classes, self.left_out())

    def gather(self, photos: Iterable[Photo]) -> Gathered:
        """Takes photos that the model has not learnt, with their `inputs`, in bounded memory."""
        labels: dict[str, int] = {}
        records = []

        def chunks() -> Iterator[tuple[Record, np.ndarray]]:
            for chunk in batched(photos, CHUNK):
                own = [labels.setdefault(x.sample.class_name, len(labels)) for x in chunk]
                records.append(Record.of_photos(chunk, own))
                yield records[-1], np.stack([photo.inputs for photo in chunk])

        content = self._collect(chunks())
        return Gathered(list(labels), Record.of_hashes().joined(*records), content)

    def plus(self, new: Gathered) -> Self:
        if not new.names:
            return self
        counts = np.bincount(new.record.labels, minlength=len(new.names))
        return self._plus(new, counts)

    def without(self, photos: Sequence[Photo]) -> Self:
        """Takes out the photos whose classes it knows. An emptied class stays until `pruned`."""
        model = functools.reduce(type(self).match_run_vector, photos, self)
        rows = model.record[model.record.find([photo.hash for photo in photos])]
        known = rows.labels != UNKNOWN
        return model._without(rows[known], np.stack([x.inputs for x in photos])[known])

    def match_run_vector(self, photo: Photo) -> Self:
        """Finds out what it can of a photo that a run learnt. `photo` may have no `inputs`."""
        return self

    def hashes_to_match(self) -> np.ndarray:
        """The hashes of learnt images that `match_run_vector` could use the `inputs` of."""
        return self.record.hashes[:0]

    def pruned(self, before: Model) -> Self:
        """Without the classes that have lost all the images that they had `before`."""
        had = before.classes if 0 in self.counts and self.can_relabel else {}
        return self.renamed({x: None for x, n in self.classes.items() if had.get(x) and not n})

    def renamed(self, changes: Mapping[str, str | None]) -> Self:
        """Gives classes new names. Those that come to share one are joined, and None removes."""
        self._require_classes(changes)
        if not changes:
            return self
        staying = [name for name in self.names if name not in changes]
        refuse_lookalikes(staying, filter(None, changes.values()))
        labels: dict[str, int] = {}
        wanted = (changes.get(name, name) for name in self.names)
        mapping = np.array([labels.setdefault(x, len(labels)) if x else -1 for x in wanted])
        # Joined classes take the highest cost that was set for any of them.
        rising = sorted(self.costs.items(), key=lambda pair: pair[1])
        costs = {new: cost for old, cost in rising if (new := changes.get(old, old))}
        if len(labels) == len(self.names):
            return dataclasses.replace(self, names=tuple(labels), costs=costs)
        counts = np.bincount(mapping + 1, self.counts, len(labels) + 1)[1:].astype(np.int64)
        return dataclasses.replace(
            self._relabel(mapping),
            names=tuple(labels),
            counts=counts,
            record=self.record.relabelled(mapping),
            costs=costs,
        )

    def merged(self, other: Model) -> Self:
        raise InputError(
            f"{self.settings['method']} trains its network, so two such models cannot be merged. "
            "slda and slda_plus can. Teach this model the other's images instead."
        )

    def _require_classes(self, names: Iterable[str]) -> None:
        if missing := set(names).difference(self.names):
            has = f"It has {a_few(self.names)}." if self.names else "It has learnt nothing yet."
            raise InputError(f"The model has no class {a_few(missing)}. {has}")

    def _costed(self, classifier: LinearClassifier) -> LinearClassifier:
        costs = np.array([self.costs.get(name, 1.0) for name in self.names])
        return dataclasses.replace(classifier, costs=costs)

    def _plus(self, new: Gathered, counts: np.ndarray) -> Self:
        refuse_lookalikes(self.names, new.names)
        names = (*self.names, *sorted(set(new.names).difference(self.names)))
        if len(names) > MAX_CLASSES:
            raise InputError(
                f"That makes {len(names):,} classes, and the limit is {MAX_CLASSES:,}."
            )
        labels = {name: label for label, name in enumerate(names)}
        mapping = np.array([labels[name] for name in new.names], np.int64)
        total = np.pad(self.counts, (0, len(names) - len(self.names)))
        total[mapping] += counts
        record = self.record.without(new.record.hashes).joined(new.record.relabelled(mapping))
        changed = self._add(new, names, mapping)
        return dataclasses.replace(changed, names=names, counts=total, record=record)

    def _without(self, rows: Record, inputs: np.ndarray) -> Self:
        if not len(rows):
            return self
        return dataclasses.replace(
            self._remove(rows, inputs),
            counts=self.counts - np.bincount(rows.labels, minlength=len(self.names)),
            record=self.record.without(rows.hashes),
        )
