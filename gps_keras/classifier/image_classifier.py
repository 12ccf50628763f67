"""`ImageClassifier`: paths and names in, labels out. It is the only way to a model."""

from __future__ import annotations

import contextlib
import copy
import dataclasses
import os
import threading
from collections.abc import Callable, Iterable, Iterator, Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any, Self, Unpack

import numpy as np

from gps_keras.classifier import folder
from gps_keras.classifier.arguments import (
    DEFAULT_MODEL_METHOD,
    ReadingArguments,
    encoder_name,
    hyperparameters,
    model_settings,
    reading_of,
)
from gps_keras.classifier.estimate import Estimate
from gps_keras.classifier.forgetting import forget
from gps_keras.classifier.given import (
    Images,
    LabelledImages,
    Labels,
    PathLike,
    labelled,
    samples_of,
    source_of,
)
from gps_keras.classifier.lessons import Lesson, decoding, teach
from gps_keras.classifier.model import Model, checked_name
from gps_keras.classifier.packing import packed, unpacked
from gps_keras.classifier.photos import Decoder, readable
from gps_keras.classifier.predictions import Prediction, predictions
from gps_keras.classifier.suggestions import Suggestion, suggest
from gps_keras.classifier.testing import score
from gps_keras.core.scorecard import Scorecard
from gps_keras.data.cache.decoding import guess_size
from gps_keras.data.reading import Reading
from gps_keras.data.source import Sample
from gps_keras.encoders.names import FROM_SCRATCH, PATCHES, REPOSITORIES
from gps_keras.exporters.formats import MOST_COMPARED, export, require_exportable
from gps_keras.methods.settings import MODEL_SETTINGS, Settings
from gps_keras.storage import run_folder
from gps_keras.storage.learnt import as_learnt, read_record
from gps_keras.storage.places import MANIFEST, holds_model
from gps_keras.utils.errors import InputError, require_count
from gps_keras.utils.forking import PerProcess
from gps_keras.utils.messages import as_flags
from gps_keras.utils.notes import Remark, note, warning_afterwards
from gps_keras.utils.system import expanded
from gps_keras.utils.text import counted

if TYPE_CHECKING:
    import keras

    from gps_keras.core.stream_model import StreamModel


class ChangedFolderError(InputError):
    """Saving would lose what the folder's own model has learnt."""


class ImageClassifier:
    """A classifier that goes on learning: new images, new classes and corrections, at any time.

    A call that fails changes nothing. Bad input raises `InputError`, and cautions are warnings.
    Threads may share one: changes take turns, and a prediction sees each wholly or not at all. It
    can be pickled and forked. It loads TensorFlow only to make a model, to export one, or to train.

    Args:
        method: How it learns. "slda_plus" and "slda" keep statistics of a frozen encoder's features
            and no image. "gps", "gps_plus" and the other replay methods train a network.
        encoder: "dinov2_small", "dinov2_base", "resnet18_imagenet", "patches" (no download),
            another KerasHub preset, a `.keras` file or a Keras model. None is DINOv2-small for the
            frozen methods, and a ResNet-18 that trains from scratch for the others.
        image_size: The side that images are stretched to. None is the encoder's own, or for a
            ResNet-18 from scratch a size that suits the first images.
        buffer: A replay method's budget, in full-size images. None is 200.
        precision, encoder_scaling, flip, seed: These have the meanings of the flags of `main`.
        factor, codec, replay, enlarge, batch_size, replay_batch_size, candidates, learning_rate: So
            have these, for a method that trains. None is the method's default.
        **arguments: The method's hyperparameters, such as `shrinkage=1.0`.

    Example:
        >>> model = ImageClassifier(encoder="patches")
        >>> dark, light = np.random.default_rng(0).integers(0, 100, (2, 6, 32, 32, 3))
        >>> model.learn([*dark, *(light + 150)], ["dark"] * 6 + ["light"] * 6)
        Lesson(learned=12, skipped=0, relabelled=0)
        >>> model.predict(np.full((20, 30, 3), 220))[0].label
        'light'
    """

    # A `Model` never changes. It is None until it is made from `_settings`, or read from `_file`.
    _model: Model | None = None
    _settings: Settings | None = None
    _file: Path | None = None
    _read_only = False
    # The states of a folder that the model holds all of.
    _checksums: frozenset[str] = frozenset()
    _learner: tuple[Model | None, Any] = None, None
    _lock: PerProcess[threading.RLock]

    def __new__(cls, *args: Any, **kwargs: Any) -> Self:
        self = super().__new__(cls)
        self._lock = PerProcess(threading.RLock)
        return self

    def __init__(
        self,
        method: str = DEFAULT_MODEL_METHOD,
        encoder: PathLike | keras.Model | None = None,
        image_size: int | None = None,
        buffer: int | None = None,
        *,
        precision: str | None = None,
        encoder_scaling: str | None = None,
        flip: bool | None = None,
        seed: int = 0,
        factor: int | None = None,
        codec: str | None = None,
        replay: str | None = None,
        enlarge: str | None = None,
        batch_size: int | None = None,
        replay_batch_size: int | None = None,
        candidates: int | None = None,
        learning_rate: float | None = None,
        **arguments: float,
    ) -> None:
        with warning_afterwards(), encoder_name(encoder) as name:
            given = Settings(
                method=method,
                method_args=hyperparameters(arguments),
                encoder=name,
                encoder_scaling=encoder_scaling,
                flip=flip,
                image_size=image_size,
                precision=precision,
                buffer=buffer,
                factor=factor,
                codec=codec,
                replay=replay,
                enlarge=enlarge,
                batch_size=batch_size,
                replay_batch_size=replay_batch_size,
                candidates=candidates,
                learning_rate=learning_rate,
                seed=seed,
            )
            self._settings = settings = model_settings(given)
            # Only a learner can check its hyperparameters, or a network of the user's own.
            is_known = name in (None, FROM_SCRATCH, PATCHES, *REPOSITORIES)
            if settings.image_size and (arguments or not is_known):
                self._built()

    @classmethod
    def of_settings(cls, given: Settings) -> Self:
        """A new model for a command's flags."""
        self = cls.__new__(cls)
        self._settings = model_settings(given)
        return self

    @classmethod
    def load(cls, path: PathLike, read_only: bool = False) -> Self:
        """Opens a model folder, a run folder of any release, or a run's `model.keras`.

        Args:
            path: The folder or the file.
            read_only: Refuses changes. A run is then opened on first use, even if its record of
                learnt images is damaged.
        """
        self, place = cls.__new__(cls), expanded(os.fspath(path))
        self._read_only = read_only
        place = place.parent if place.name == MANIFEST else place
        if holds_model(place):
            self._model, checksum = folder.read(place)
            self._checksums = frozenset([checksum])
            return self
        self._file = run_folder.find_model(place).absolute()
        if not read_only:
            with warning_afterwards():
                self._built()
        return self

    @property
    def classes(self) -> dict[str, int]:
        """Each class's name, with the number of images learnt of it."""
        return self._built().classes if self._model or self._file else {}

    @property
    def costs(self) -> dict[str, float]:
        """What `set_costs` has set, without the classes that cost 1."""
        return dict(self._model.costs) if self._model else {}

    @property
    def revision(self) -> str:
        """A hash that names this state of the model, as its predictions and its exports do."""
        return self._built().revision

    @property
    def settings(self) -> dict[str, Any]:
        """What the model was made with, by the names of the flags, as far as it is decided."""
        own = (
            self._settings.as_stored()
            if self._settings and not self._model
            else self._built().settings
        )
        return {name: own[name] for name in MODEL_SETTINGS if own.get(name) is not None}

    @property
    def learner(self) -> StreamModel:
        """A Keras model that gives the same scores, in the order of `classes`. It is a copy."""
        made_of, learner = self._learner
        if made_of is not (model := self._built()):
            self._learner = model, (learner := model.to_learner())
        return learner

    def learn(
        self,
        data: Images | LabelledImages,
        labels: Labels | None = None,
        *,
        ray_address: str | None = None,
        **reading: Unpack[ReadingArguments],
    ) -> Lesson:
        """Learns the images that are new, and moves those that it knew under another class.

        Args:
            data: Without `labels`, anything that `--dataset` takes. A test split is not learnt.
                With `labels`, paths, PIL images, files' bytes, or RGB arrays from 0 to 255 with
                the channels last. An iterator is read as it comes.
            labels: One class name for all the images, or a name for each.
            ray_address: HOST:PORT or "auto". The workers of that Ray cluster run a frozen encoder.
            **reading: Flags of `main` on reading data, such as `label_column`, `class_folders`,
                `group_folders` and `skip_unreadable`.

        Returns:
            The counts `learned`, `skipped` and `relabelled`, and the images `moved`. With a frozen
            method, the `estimated_accuracy` and the `suspects`: images that seem mislabelled.
        """
        with self._changing():
            with (
                warning_afterwards(),
                labelled(data, labels, reading_of(reading), self.classes) as images,
                decoding(ray_address) as decode,
            ):
                lesson = teach(self._built(images.source.samples()), images, decode)
            self._become(lesson.model)
        return lesson

    def predict(self, images: Images, *, skip_unreadable: bool = False) -> list[Prediction]:
        """Labels images of any size, given as `learn` takes them. A folder gives all its images.

        Args:
            images: One image, or any number. Arrays are RGB, so convert OpenCV's BGR first.
            skip_unreadable: Warn of files that cannot be read, and label the others.

        Returns:
            A `Prediction` per image, in order, with its `label`, that label's `probability`,
            whether the image is of a `known` class, and the `probabilities` of all classes by name.
        """
        with warning_afterwards():
            return list(self.predict_each(images, skip_unreadable))

    def predict_each(
        self, images: Images, skip_unreadable: bool = False, confidence: bool = True
    ) -> Iterator[Prediction]:
        """As `predict`, one at a time. Without `confidence`, rough probabilities get no note."""
        samples, model = samples_of(images), self._built()
        doubt = model.classifier.calibration.doubt
        note(doubt if confidence else "")
        return predictions(model, samples, skip_unreadable)

    def suggest(
        self, images: Images, count: int = 20, *, skip_unreadable: bool = False
    ) -> list[Suggestion]:
        """Picks the images that are most worth labelling next, of those that `predict` would label.

        It passes over what it has learnt, and offers one of each group of near-copies.

        Returns:
            Up to `count` `Prediction`s, the best first, each with the image's `index` too. A model
            that has learnt nothing gives the label None.
        """
        require_count("count", count)
        with warning_afterwards():
            model = self._built((source := source_of(images)).samples())
            return suggest(model, source, count, skip_unreadable)

    def features(self, images: Images) -> np.ndarray:
        """The vector that the model scores, as a row for each image that `predict` would label."""
        with warning_afterwards():
            model = self._built((source := source_of(images)).samples())
            photos = readable(Decoder.of(model, model.features).photos(source.samples()))
            return np.stack([photo.inputs for photo in photos])

    def estimate(self) -> dict[str, Any]:
        """How well it labels each learnt image when that is left out with its near-copies.

        Returns:
            The `accuracy` with its 95% `interval`, the `balanced_accuracy` (the mean over classes),
            and the number of `images` left out. `classes` has each class's `images`, `recall` and
            `precision`, and the class that it is most often `taken_for`. A figure is None for a
            class of one photo, and for a method that trains.
        """
        return (self._built().estimate() if self.classes else Estimate({})).figures()

    def evaluate(
        self,
        data: Images,
        labels: Labels | None = None,
        *,
        near_copies: bool = False,
        **reading: Unpack[ReadingArguments],
    ) -> dict[str, Any]:
        """Returns what `evaluate --format=json` prints. The arguments are those of `learn`.

        It scores the test split if there is one, and leaves out the images that it has learnt.
        It leaves out their near-copies too, unless `near_copies`.
        """
        how = reading_of(reading)
        with warning_afterwards(), self.scoring(data, labels, how, near_copies) as card:
            return card.figures()

    @contextlib.contextmanager
    def scoring(
        self,
        data: Images | LabelledImages,
        labels: Labels | None,
        reading: Reading,
        near_copies: bool = False,
    ) -> Iterator[Scorecard]:
        """As `evaluate`, with each image's answer. Its pictures can be read within the block."""
        model = self._built()
        if self._file and (run := self._file.parent).is_dir():
            is_path = labels is None and isinstance(data, str | os.PathLike)
            reading, more = as_learnt(os.fspath(data) if is_path else None, reading, run)  # type: ignore[arg-type]
            record = read_record(run).joined(more)
            model = dataclasses.replace(model, record=record).with_classifier(model.classifier)
        with labelled(data, labels, reading, model.names, test_only=True) as images:
            if images is not data:
                note(Remark(as_flags(images.source.splits)))
            yield score(model, images, near_copies)

    def set_costs(self, costs: Mapping[str, float]) -> None:
        """Says what it costs to miss a class, as in `{"crack": 10}`. All other classes cost 1.

        An image gets the label with the highest cost times probability, in the exports too.
        """
        self._change(lambda model: model.with_costs(costs))

    def rename(self, old: str, new: str) -> None:
        """Renames a class. If `new` exists, the two classes become one."""
        self._change(lambda model: model.renamed({checked_name(old): checked_name(new)}))

    def forget(self, classes: Iterable[str] | None = None, images: Images | None = None) -> None:
        """Takes out whole `classes` by name, or single `images`, given as `predict` takes them."""
        if classes is None and images is None:
            raise InputError("Give the classes or the images to forget.")
        names = [classes] if isinstance(classes, str) else [] if classes is None else classes
        self._change(lambda model: forget(model, names, images))

    def merge(self, other: ImageClassifier | PathLike) -> None:
        """Takes in all that another model with the same encoder has learnt, or its folder's."""
        if isinstance(other, str | os.PathLike):
            other = self.load(other)
        if not isinstance(other, ImageClassifier):
            raise InputError(f"other must be an ImageClassifier or its folder, but is {other!r}.")
        other._require_whole()
        # Before the lock, or two models that merge each other could each wait for the other.
        theirs = other._built()
        self._change(lambda model: model.merged(theirs))

    def save(self, path: PathLike, overwrite: bool = False) -> None:
        """Stores the model in a folder. A crash leaves the folder's old model or the new one.

        Args:
            path: A new folder, or the one that the model came from.
            overwrite: Whether to replace another model, or changes made since this one was loaded.
        """
        self._save(expanded(os.fspath(path)), folder.Writer("python", overwrites=overwrite))

    def export(
        self,
        path: PathLike,
        format: str = "saved_model",
        quantize: str | None = None,
        *,
        photos: Images | None = None,
    ) -> tuple[int, int] | None:
        """Writes the classifier alone, to run without this package.

        Args:
            path: A folder for "saved_model", and otherwise a file.
            format: "saved_model", "litert", "mediapipe" or "onnx".
            quantize: "float16" or "int8" stores the weights of a LiteRT model in fewer bits.
            photos: Images to compare the export with the model on. Up to 1,000 are used.

        Returns:
            With `photos`: on how many the export gives the model's label, and of how many.
        """
        with warning_afterwards():
            require_exportable(place := expanded(os.fspath(path)), format, quantize)
            samples = [] if photos is None else list(samples_of(photos))
            samples = samples[:: len(samples) // (MOST_COMPARED + 1) + 1]
            model = self._built()
            note(model.classifier.calibration.doubt)
            wanted = [each.label for each in predictions(model, samples)] if samples else []
            whole = dataclasses.replace(model.to_learner().exportable(), revision=model.revision)
            written = export(whole, place, format, quantize)
            if photos is None:
                return None
            decoder = Decoder(written.side, model.settings["bicubic"], written.labels)
            found = readable(decoder.photos(samples))
            same = [model.names[x.inputs] == label for x, label in zip(found, wanted, strict=True)]
            return sum(same), len(same)

    def warm_up(self) -> None:
        """Loads the network now, so that the first prediction does not wait for it."""
        model = self._built()
        blank = np.zeros((1, model.side, model.side, 3), np.uint8)
        features = model.features(blank)
        if model.names:
            model.classifier.answer(features)

    def __repr__(self) -> str:
        if self._file and not self._model:
            return f"<{type(self).__name__} of {self._file}>"
        settings, counts = self.settings, self.classes.values()
        size = f" at {settings['image_size']} px" if "image_size" in settings else ""
        return (
            f"<{type(self).__name__}: {settings['method']} on {settings['encoder']}{size}, "
            f"{counted(sum(counts), 'image')} of {counted(len(counts), 'class')}>"
        )

    def __copy__(self) -> Self:
        twin = self.__new__(type(self))
        vars(twin).update(self._state())
        return twin

    def __deepcopy__(self, memo: dict[int, Any]) -> Self:
        return copy.copy(self)

    def __getstate__(self) -> dict[str, Any]:
        state = self._state()
        if model := state.get("_model"):
            state["_model"] = packed(model)
        return state

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        if files := state.get("_model"):
            self._model = unpacked(*files)

    def _state(self) -> dict[str, Any]:
        return {n: x for n, x in vars(self).copy().items() if n not in ("_lock", "_learner")}

    def _built(self, first_images: Iterable[Sample] = ()) -> Model:
        if model := self._model:
            return model
        from gps_keras.classifier import learners

        with self._lock():
            if not self._model and self._file:
                self._model = learners.model_in_file(self._file, not self._read_only)
            if self._model:
                return self._model
            assert self._settings
            if not (side := self._settings.image_size):
                # It is kept only once a lesson has decided the size.
                return learners.new_model(self._settings, guess_size(first_images))
            self._model = learners.new_model(self._settings, side)
            return self._model

    def _require_whole(self) -> None:
        if self._read_only:
            raise InputError("This model was loaded with read_only=True. Load it without.")

    @contextlib.contextmanager
    def _changing(self) -> Iterator[None]:
        self._require_whole()
        with self._lock():
            yield

    def _change(self, change: Callable[[Model], Model]) -> None:
        with self._changing():
            with warning_afterwards():
                changed = change(before := self._built()).after_change(before)
            self._become(changed)

    def _become(self, model: Model) -> None:
        if model is not self._model:
            self._model, self._file = model, None

    def _save(self, place: Path, writer: folder.Writer) -> None:
        with self._changing():
            model = self._built()
            with folder.locked(place):
                if holds_model(place) and not (
                    writer.overwrites or self._may_replace(place, model)
                ):
                    raise ChangedFolderError(
                        f"{place} holds another model, or was changed since this one was loaded. "
                        "Load it and teach it again, save elsewhere, or pass overwrite=True."
                    )
                self._checksums |= {folder.write(place, model, writer)}

    def _may_replace(self, place: Path, model: Model) -> bool:
        if folder.manifest(place)[run_folder.CHECKSUM] in self._checksums:
            return True
        theirs = folder.read(place)[0]
        # A script may make its model anew with more photos, but not with any that were forgotten.
        is_stale = self._checksums or theirs.has_forgotten
        return model.includes(theirs) and (not is_stale or theirs.includes(model))
