"""Teaching a model what a source says, where it may have learnt some of those images before."""

import collections
import contextlib
import dataclasses
from collections.abc import Callable, Iterable, Iterator, Mapping
from typing import NamedTuple

import numpy as np

from gps_keras.classifier.estimate import Estimate
from gps_keras.classifier.given import LabelledImages
from gps_keras.classifier.model import CHUNK, Model, checked_name
from gps_keras.classifier.photos import Decode, Decoder, readable
from gps_keras.data.source import Sample
from gps_keras.storage.record import Photo
from gps_keras.utils.arrays import batched
from gps_keras.utils.errors import InputError
from gps_keras.utils.notes import note
from gps_keras.utils.progress import progress
from gps_keras.utils.text import counted, folded


class Suspect(NamedTuple):
    """An image that the rest of what was learnt would put into the class `likelier`."""

    path: str
    label: str
    likelier: str


class Move(NamedTuple):
    """An image that a lesson took from the class `was`, which is None if that was not recorded."""

    path: str
    was: str | None
    label: str


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Lesson:
    """What one `learn` did.

    Attributes:
        learned: The number of images that were new.
        skipped: The number that the model knew already, or that the lesson held twice.
        moved: The images that it knew under another class.
    """

    learned: int
    skipped: int
    moved: list[Move]
    model: Model
    filed: Mapping[int, Sample]
    has_tests: bool

    def __repr__(self) -> str:
        return (
            f"Lesson(learned={self.learned}, skipped={self.skipped}, relabelled={self.relabelled})"
        )

    @property
    def relabelled(self) -> int:
        """The number of images that it moved."""
        return len(self.moved)

    @property
    def estimate(self) -> Estimate:
        """For photos like those learnt so far. Only the frozen methods can leave an image out."""
        return self.model.estimate()

    @property
    def estimated_accuracy(self) -> float | None:
        return self.estimate.accuracy

    @property
    def suspects(self) -> list[Suspect]:
        """The lesson's images that seem mislabelled, the clearest case first."""
        return [Suspect(x.place, x.class_name, name) for x, name in self.suspect_samples()]

    def suspect_samples(self) -> list[tuple[Sample, str]]:
        if not (found := self.model.left_out()):
            return []
        order = np.argsort(-found.suspicion, kind="stable")[: np.sum(found.suspicion > 0)]
        pairs = zip(found.rows.hashes[order].tolist(), found.likeliest[order], strict=True)
        return [(self.filed[key], self.model.names[c]) for key, c in pairs if key in self.filed]


def decoding(ray_address: str | None) -> contextlib.AbstractContextManager[Decode]:
    if not ray_address:
        return contextlib.nullcontext(Decoder.photos)
    from gps_keras.classifier.cluster import on_cluster

    return on_cluster(ray_address)


def teach(model: Model, images: LabelledImages, decode: Decode) -> Lesson:
    """Learns the new training images, and moves those whose label has changed."""
    before, survey, data_set = model, _Survey(model, images), images.data_set
    known = np.setdiff1d(model.record.hashes, model.hashes_to_match())
    with progress("Learning", images.source.count, "images") as advance:
        photos = decode(Decoder.of(model, model.inputs, known), survey.training(advance))
        new = model.gather(survey.new_ones(readable(photos, images.skip_unreadable)))
    if not survey.filed:
        raise InputError("There is no training image to learn. Test images are only scored.")
    if survey.twice:
        one, other = survey.twice[0]
        note(
            f"Found {counted(len(survey.twice), 'image')} under two classes, such as {one} "
            f"and {other}. The first of each pair is learnt. Delete the wrong one."
        )
    model, filed = survey.model, survey.filed
    renames = _renamed_folders(model, data_set, filed) if data_set else {}
    for old, name in renames.items():
        filings = model.filings.with_folder_renamed(str(data_set), old, name)
        # Photos that all move into another class do not bring their class's cost to it.
        costs = {x: cost for x, cost in model.costs.items() if x != old or name not in model.names}
        model = dataclasses.replace(model, filings=filings, costs=costs)
    news = _news(model, data_set, filed)
    model, decoder = model.renamed(renames), Decoder.of(model, model.inputs)
    kept = _moved(model, {key: filed[key] for key in filed.keys() - news.keys()})
    for chunk in batched(readable(decode(decoder, _moved(model, news).values())), CHUNK):
        model = model.without(chunk)
        model = model.plus(model.gather(chunk))
    model = model.plus(new).pruned(before).after_change(before)
    if data_set:
        model = _with_filings(model, before, data_set, news)
    if kept:
        note(
            f"Kept the corrected class of {counted(len(kept), 'image')} whose label here is as it "
            f"was, such as {min(x.place for x in kept.values())}. Give a label to move one back."
        )
    if unsure := model.classes_of(filed).count(None):
        note(
            f"Skipped {counted(unsure, 'image')} that version 0.1 learnt without recording the "
            "class, so a correction of these cannot be noticed."
        )
    changed = {key: x for key, x in _moved(survey.model, filed).items() if key not in kept}
    pairs = zip(changed.values(), survey.model.classes_of(changed), strict=True)
    moved = [Move(sample.place, was, sample.class_name) for sample, was in pairs]
    skipped = survey.count - len(new.record) - len(moved)
    return Lesson(len(new.record), skipped, moved, model, filed, survey.has_tests)


class _Survey:
    """Sorts a lesson's images as they pass.

    Attributes:
        filed: The first sample of each image, by its hash.
        twice: The origins of two samples that give one image two classes, for each such pair.
    """

    def __init__(self, model: Model, images: LabelledImages) -> None:
        self.model, self._images, self.count, self.has_tests = model, images, 0, False
        self.filed: dict[int, Sample] = {}
        self.twice: list[tuple[str, str]] = []

    def training(self, advance: Callable[[int], object]) -> Iterator[Sample]:
        for sample in self._images.source.samples():
            advance(1)
            self.has_tests |= sample.is_test
            if not sample.is_test:
                yield sample._replace(class_name=checked_name(sample.class_name))

    def new_ones(self, photos: Iterable[Photo]) -> Iterator[Photo]:
        for photo in photos:
            self.count += 1
            if first := self.filed.get(photo.hash):
                if first.class_name != photo.sample.class_name:
                    self.twice.append((first.place, photo.sample.place))
                continue
            self.filed[photo.hash] = self._images.remembered(sample := photo.sample)
            if self.model.record.find(photo.hash) < 0:
                yield photo
                continue
            self.model = self.model.match_run_vector(photo)
            # It may have to move, and is then read again.
            if self.model.classes_of([photo.hash]) != [sample.class_name]:
                self.filed[photo.hash] = sample


def _news(model: Model, data_set: str | None, filed: dict[int, Sample]) -> dict[int, Sample]:
    """Without the samples whose label is only what their data set has said before."""
    if not data_set:
        return filed
    repeated = model.filings.repeated_by(data_set, {x: filed[x].class_name for x in filed})
    return {key: filed[key] for key, is_old in zip(filed, repeated, strict=True) if not is_old}


def _with_filings(model: Model, before: Model, data_set: str, news: Mapping[int, Sample]) -> Model:
    """An image that was learnt under this label and never moved needs none."""
    pairs = zip(news, model.filings.has(news), before.record.find(list(news)), strict=True)
    labels = {key: news[key].class_name for key, has_any, row in pairs if has_any or row < 0}
    if not labels:
        return model
    filed = dataclasses.replace(model, filings=model.filings.with_labels(labels, data_set))
    return filed.with_classifier(model.classifier) if model is before else filed


def _moved(model: Model, filed: Mapping[int, Sample]) -> dict[int, Sample]:
    """The learnt images that are filed under another class, as far as that can be known."""
    names, rows = set(model.names), model.record.find(list(filed))
    learnt = zip(filed.items(), rows, model.classes_of(filed), strict=True)
    return {
        key: sample
        for (key, sample), row, was in learnt
        if row >= 0 and (sample.class_name != was if was else sample.class_name not in names)
    }


def _renamed_folders(model: Model, data_set: str, filed: dict[int, Sample]) -> dict[str, str]:
    """A class was renamed if all its images are in one other folder, or that is only respelt."""
    moved = _moved(model, _news(model, data_set, filed))
    went: dict[str | None, collections.Counter[str]] = collections.defaultdict(collections.Counter)
    for sample, was in zip(moved.values(), model.classes_of(moved), strict=True):
        went[was][sample.class_name] += 1
    present, classes, changes = {x.class_name for x in filed.values()}, model.classes, {}
    for old in (name for name in classes if name not in present and len(went[name]) == 1):
        [(new, count)] = went[old].items()
        is_respelt = folded(old) == folded(new) and new not in classes
        if is_respelt or (left := classes[old] - count - went[None][new]) <= 0:
            changes[old] = new
        elif left < count:
            note(f"The class {old!r} keeps {counted(left, 'image')}. Rename it to move those too.")
    if not model.can_relabel:
        # Such a model cannot join classes, so their images move one by one.
        targets = collections.Counter([*changes.values(), *classes])
        changes = {old: new for old, new in changes.items() if targets[new] == 1}
    for old, new in changes.items():
        note(f"The class {old!r} is now {new!r}, with all its {counted(classes[old], 'image')}.")
    return changes
