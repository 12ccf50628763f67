"""Teaching a model what a source says, where it may have learnt some of those images before."""

import collections
import contextlib
import dataclasses
from collections.abc import Callable, Iterable, Iterator, Mapping
from typing import NamedTuple

import numpy as np

from gps_keras.classifier.estimate import Estimate
from gps_keras.classifier.model import CHUNK, Model, checked_name
from gps_keras.classifier.photos import (
    Decode,
    Decoder,
    Images,
    LabelledImages,
    origin,
    readable,
    samples_of,
)
from gps_keras.data.source import Sample, Source
from gps_keras.storage.record import UNKNOWN, Photo
from gps_keras.utils.arrays import batched
from gps_keras.utils.errors import InputError
from gps_keras.utils.notes import note
from gps_keras.utils.progress import progress
from gps_keras.utils.text import counted


class Suspect(NamedTuple):
    """An image that the rest of what was learnt would put into the class `likelier`."""

    path: str
    label: str
    likelier: str


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Lesson:
    """What one `learn` did.

    Attributes:
        learned: The number of images that were new.
        skipped: The number that the model knew already, or that the lesson held twice.
        relabelled: The number that it knew under another class.
    """

    learned: int
    skipped: int
    relabelled: int
    model: Model
    filed: Mapping[int, Sample]
    has_tests: bool

    def __repr__(self) -> str:
        return (
            f"Lesson(learned={self.learned}, skipped={self.skipped}, relabelled={self.relabelled})"
        )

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
        return [Suspect(origin(x), x.class_name, name) for x, name in self.suspect_samples()]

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
    """Learns the new training images, and moves those that are now under another class."""
    source = images.source
    before, survey = model, _Survey(model)
    skipped = np.setdiff1d(model.record.hashes, model.hashes_to_match())
    with progress("Learning", source.count, "images") as advance:
        photos = decode(Decoder.of(model, model.inputs, skipped), survey.training(source, advance))
        new = model.gather(survey.new_ones(readable(photos, images.skip_unreadable)))
    if not survey.filed:
        raise InputError("There is no training image to learn. Test images are only scored.")
    if survey.twice:
        one, other = survey.twice[0]
        note(
            f"Found {counted(len(survey.twice), 'image')} under two classes, such as {origin(one)} "
            f"and {origin(other)}. The first of each pair is learnt. Delete the wrong one."
        )
    model, filed = survey.model, survey.filed
    changed = len(_moved(model, filed))
    if images.shows_whole_classes:
        model = _with_renamed_folders(model, filed)
    decoder = Decoder.of(model, model.inputs)
    for chunk in batched(readable(decode(decoder, _moved(model, filed))), CHUNK):
        model = model.without(chunk)
        model = model.plus(model.gather(chunk))
    model = model.plus(new).pruned(before).after_change(before)
    if unsure := np.sum(model.record.labels[model.record.find(list(filed))] == UNKNOWN):
        note(
            f"Skipped {counted(unsure, 'image')} that version 0.1 learnt without recording the "
            "class, so a correction of these cannot be noticed."
        )
    learned = len(new.record)
    return Lesson(
        learned, survey.count - learned - changed, changed, model, filed, survey.has_tests
    )


def forget(model: Model, classes: Iterable[str], images: Images | None) -> Model:
    """Takes out `images`, unless that is None, and then whole classes."""
    rest = model if images is None else _without_images(model, samples_of(images))
    emptied = set(model.names).difference(rest.names)
    return rest.renamed({x: None for x in map(checked_name, classes) if x not in emptied})


def _without_images(model: Model, samples: Iterable[Sample]) -> Model:
    before, photos = model, readable(Decoder.of(model, model.inputs).photos(samples))
    strangers, done = [], set()

    def learnt() -> Iterator[Photo]:
        for photo in photos:
            if before.record.find(photo.hash) < 0:
                strangers.append(origin(photo.sample))
            elif photo.hash not in done:
                done.add(photo.hash)
                yield photo

    for chunk in batched(learnt(), CHUNK):
        model = model.without(chunk)
    stuck = int(np.sum(model.record.find(list(done)) >= 0))
    problems = []
    if strangers:
        count = counted(len(strangers), "image")
        problems.append(f"The model has not learnt {count} of these, such as {strangers[0]}.")
    if stuck:
        problems.append(
            f"Version 0.1 learnt {counted(stuck, 'image')} without recording the class, and these "
            "stay. Forget the whole class instead."
        )
    if stuck == len(done):
        raise InputError(" ".join(problems) or "There are no images. Give at least one.")
    for problem in problems:
        note(problem)
    return model.pruned(before)


class _Survey:
    """Sorts a lesson's images as they pass.

    Attributes:
        filed: The first sample of each image, by its hash.
        twice: Pairs of samples that give one image two classes.
    """

    def __init__(self, model: Model) -> None:
        self.model, self.count, self.has_tests = model, 0, False
        self.filed: dict[int, Sample] = {}
        self.twice: list[tuple[Sample, Sample]] = []

    def training(self, source: Source, advance: Callable[[int], object]) -> Iterator[Sample]:
        for sample in source.samples():
            advance(1)
            self.has_tests |= sample.is_test
            if not sample.is_test:
                yield sample._replace(class_name=checked_name(sample.class_name))

    def new_ones(self, photos: Iterable[Photo]) -> Iterator[Photo]:
        for photo in photos:
            self.count += 1
            if first := self.filed.get(photo.hash):
                if first.class_name != photo.sample.class_name:
                    self.twice.append((first, photo.sample))
                continue
            self.filed[photo.hash] = photo.sample
            if self.model.record.find(photo.hash) < 0:
                yield photo
            else:
                self.model = self.model.match_run_vector(photo)


def _learnt_as(model: Model, filed: Mapping[int, Sample]) -> Iterator[tuple[Sample, str | None]]:
    """Each sample that the model has learnt, with its class there if that is known."""
    for sample, row in zip(filed.values(), model.record.find(list(filed)), strict=True):
        if row >= 0:
            label = model.record.labels[row]
            yield sample, None if label == UNKNOWN else model.names[label]


def _moved(model: Model, filed: Mapping[int, Sample]) -> list[Sample]:
    names = set(model.names)
    return [
        sample
        for sample, was in _learnt_as(model, filed)
        if (sample.class_name != was if was else sample.class_name not in names)
    ]


def _with_renamed_folders(model: Model, filed: Mapping[int, Sample]) -> Model:
    """A class was renamed if its folder is gone and most of its images are in one other folder."""
    went: dict[str, collections.Counter[str]] = collections.defaultdict(collections.Counter)
    for sample, was in _learnt_as(model, filed):
        if was:
            went[was][sample.class_name] += 1
    present, labels = {x.class_name for x in filed.values()}, model.record.labels
    recorded = np.bincount(labels[labels != UNKNOWN], minlength=len(model.names))
    changes = {}
    for old, known in zip(model.names, recorded, strict=True):
        if old not in present and len(went[old]) == 1 and 2 * went[old].total() > known:
            [changes[old]] = went[old]
    classes = model.classes
    if not model.can_relabel:
        # Such a model cannot join classes, so their images move one by one.
        targets = collections.Counter([*changes.values(), *classes])
        changes = {old: new for old, new in changes.items() if targets[new] == 1}
    for old, new in changes.items():
        note(f"The class {old!r} is now {new!r}, with all its {counted(classes[old], 'image')}.")
    return model.renamed(changes)
