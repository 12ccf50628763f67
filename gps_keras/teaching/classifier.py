"""`ImageClassifier`: paths and names in, labels out."""

from __future__ import annotations

import contextlib
import copy
import dataclasses
import functools
import os
import re
import tempfile
import warnings
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path
from typing import TYPE_CHECKING, Any, Self

import numpy as np

from gps_keras.data.source import Sample
from gps_keras.models import folder
from gps_keras.models.model import Model, Tell, checked_name
from gps_keras.runs.config import READING, RunConfig
from gps_keras.runs.loading import open_model
from gps_keras.runs.settings import MODEL_SETTINGS
from gps_keras.serving.formats import require_exportable
from gps_keras.teaching import testing
from gps_keras.teaching.lessons import Lesson, forget, teach
from gps_keras.teaching.photos import labelled, samples_of
from gps_keras.teaching.storing import model_config, new_model
from gps_keras.teaching.testing import Prediction
from gps_keras.utils.errors import InputError
from gps_keras.utils.hyperparameters import format_method_args
from gps_keras.utils.system import expanded

if TYPE_CHECKING:
    import keras

    from gps_keras.learners.stream_model import StreamModel

_FLAG = re.compile(rf"(?<![\w'/-])--({'|'.join(x.name for x in dataclasses.fields(RunConfig))})\b")


@contextlib.contextmanager
def as_arguments(tell: Tell | None = None) -> Iterator[Tell]:
    """Errors and notes name arguments in place of flags. By default, notes become warnings."""
    notes: list[str] = []

    def reworded(text: str) -> str:
        text = text.replace("--method_args has", "The arguments have")
        text = text.replace("with --label.", "in labels.")
        return _FLAG.sub(r"\1", text.replace("--skip_unreadable", "skip_unreadable=True"))

    try:
        yield notes.append
    except InputError as error:
        error.args = (reworded(str(error)),)
        raise
    for note in dict.fromkeys(map(reworded, notes)):
        (tell or functools.partial(warnings.warn, stacklevel=4))(note)


class ImageClassifier:
    """A classifier that goes on learning: new images, new classes and corrections, at any time.

    A call that fails changes nothing. Bad input raises `InputError`, and cautions are warnings.

    Args:
        method: How it learns. "slda_plus" and "slda" keep statistics of a frozen encoder's features
            and no image. "gps", "gps_plus" and the other replay methods train a network.
        encoder: "dinov2_small", "resnet18_imagenet", "patches" (which needs no download), another
            KerasHub preset, a `.keras` file or a Keras model. None is DINOv2-small for the frozen
            methods, and a ResNet-18 that trains from scratch for the others.
        image_size: The side that images are stretched to. None is the encoder's own, or for a
            ResNet-18 from scratch a size that suits the first images.
        buffer: A replay method's budget, in full-size images. None is 200.
        **arguments: The method's hyperparameters, such as `shrinkage=1.0`, and these flags of
            `main`: `precision`, `encoder_scaling`, `flip`, `seed`, `factor`, `batch_size`,
            `replay_batch_size`, `candidates` and `learning_rate`.

    Example:
        >>> model = ImageClassifier(encoder="patches")
        >>> dark, light = np.random.default_rng(0).integers(0, 100, (2, 6, 32, 32, 3))
        >>> model.learn([*dark, *(light + 150)], ["dark"] * 6 + ["light"] * 6)
        Lesson(learned=12, skipped=0, relabelled=0)
        >>> model.predict(np.full((20, 30, 3), 220))[0].label
        'light'
    """

    _model: Model | None = None
    _learner: tuple[Model | None, Any] = None, None
    _revisions: frozenset[str] = frozenset()
    _tell: Tell | None = None

    def __init__(
        self,
        method: str = "slda_plus",
        encoder: str | os.PathLike[str] | keras.Model | None = None,
        image_size: int | None = None,
        buffer: int | None = None,
        **arguments: Any,
    ) -> None:
        flags = {name: arguments.pop(name) for name in MODEL_SETTINGS if name in arguments}
        with as_arguments(), _named(encoder) as name:
            for key, value in arguments.items():
                if not isinstance(value, bool | int | float | np.number):
                    raise InputError(f"{key} must be a number, True or False, but is {value!r}.")
            own = format_method_args({n: np.asarray(x).item() for n, x in arguments.items()})
            flags["method_args"] = ",".join(filter(None, [flags.get("method_args"), own])) or None
            given = RunConfig(
                method=method, encoder=name, image_size=image_size, buffer=buffer, **flags
            )
            self._config = model_config(given)
            if self._config.image_size:
                self._model = new_model(self._config)

    @classmethod
    def load(cls, path: str | os.PathLike[str]) -> Self:
        """Opens a model folder, a run folder of any release, or a run's `model.keras`."""
        place = expanded(os.fspath(path))
        with as_arguments() as tell:
            if folder.holds_model(place):
                return classifier_of(*folder.read(place), kind=cls)
            return classifier_of(open_model(place, tell), kind=cls)

    @property
    def classes(self) -> dict[str, int]:
        """Each class's name, with the number of images learnt of it."""
        return self._model.classes if self._model else {}

    @property
    def learner(self) -> StreamModel:
        """A Keras model that gives the same scores, in the order of `classes`. It is a copy."""
        if self._learner[0] is not (model := self._built()):
            self._learner = model, model.to_learner()
        return self._learner[1]

    def learn(self, data: Any, labels: Any = None, **reading: Any) -> Lesson:
        """Learns the images that are new, and moves those that it knew under another class.

        Args:
            data: Without `labels`, anything that `--dataset` takes. A test split is not learnt.
                With `labels`, paths, PIL images, arrays from 0 to 255, or files' bytes.
            labels: One class name for all the images, or a name for each.
            **reading: Flags of `main` on reading data, such as `label_column`, `class_folders`,
                `group_folders` and `skip_unreadable`.

        Returns:
            The counts `learned`, `skipped` and `relabelled`, and with a frozen method the
            `estimated_accuracy` and the `suspects`: images that seem mislabelled.
        """
        with as_arguments(self._tell) as tell:
            config = _reading(reading)
            with labelled(data, labels, config, tell) as source:
                lesson = teach(
                    self._built(source.samples()),
                    source,
                    tell,
                    follows_folders=labels is None,
                    skip_unreadable=config.skip_unreadable,
                )
        self._model = lesson.model
        return lesson

    def predict(self, images: Any) -> list[Prediction]:
        """Labels images of any size, given as `learn` takes them. A folder gives all its images.

        Returns:
            Per image, its `label`, that label's `probability`, whether the image is of a `known`
            class, and the `probabilities` of all classes by name.
        """
        with as_arguments(self._tell) as tell:
            model = self._built()
            if doubt := model.classifier.calibration.doubt:
                tell(doubt)
            return testing.predictions(model, samples_of(images))

    def evaluate(self, data: Any, labels: Any = None, **reading: Any) -> dict[str, Any]:
        """Returns what `evaluate --format=json` prints. The arguments are those of `learn`.

        It scores the test split if there is one, and leaves out the images that it has learnt.
        """
        with as_arguments(self._tell) as tell:
            config = _reading(reading)
            with labelled(data, labels, config, tell, test_only=True) as source:
                return testing.evaluate(
                    self._built(), source, tell, config.skip_unreadable
                ).figures()

    def rename(self, old: str, new: str) -> None:
        """Renames a class. If `new` exists, the two classes become one."""
        self._change(
            lambda model, tell: model.renamed({checked_name(old): checked_name(new)}, tell)
        )

    def forget(self, classes: Iterable[str] | None = None, images: Any = None) -> None:
        """Takes out whole `classes` by name, or single `images`, given as `predict` takes them."""
        if classes is None and images is None:
            raise InputError("Give the classes or the images to forget.")
        names = [classes] if isinstance(classes, str) else [] if classes is None else classes
        self._change(lambda model, tell: forget(model, names, images, tell))

    def merge(self, other: ImageClassifier | str | os.PathLike[str]) -> None:
        """Takes in all that another model with the same encoder has learnt, or its folder's."""
        if isinstance(other, str | os.PathLike):
            other = self.load(other)
        if not isinstance(other, ImageClassifier):
            raise InputError(f"other must be an ImageClassifier or its folder, but is {other!r}.")
        self._change(lambda model, tell: model.merged(other._built(), tell))

    def save(self, path: str | os.PathLike[str], overwrite: bool = False) -> None:
        """Stores the model in a folder. A crash leaves the folder's old model or the new one.

        Args:
            path: A new folder, or the one that the model came from.
            overwrite: Whether to replace a model that has learnt something this one has not.
        """
        place, model = expanded(os.fspath(path)), self._built()
        with folder.locked(place):
            is_other = folder.holds_model(place) and not overwrite
            if is_other and folder.manifest(place)["revision"] not in self._revisions:
                stored, _ = folder.read(place)
                if not model.includes(stored):
                    raise InputError(
                        f"{place} holds another model, or was changed since this one was loaded. "
                        "Load it and teach it again, save elsewhere, or pass overwrite=True."
                    )
            self._revisions = self._revisions | {folder.write(place, model)}

    def export(
        self, path: str | os.PathLike[str], format: str = "saved_model", quantize: str | None = None
    ) -> None:
        """Writes the classifier alone, to run without this package.

        Args:
            path: A folder for "saved_model", and otherwise a file.
            format: "saved_model", "litert", "mediapipe" or "onnx".
            quantize: "float16" or "int8" stores the weights of a LiteRT model in fewer bits.
        """
        with as_arguments():
            require_exportable(place := expanded(os.fspath(path)), format, quantize)
            self._built().to_learner().export(place, format, quantize=quantize)

    def __deepcopy__(self, memo: dict[int, Any]) -> Self:
        # Its model is never changed, only replaced.
        return copy.copy(self)

    def _built(self, first_images: Iterable[Sample] = ()) -> Model:
        return self._model or new_model(self._config, first_images)

    def _change(self, change: Callable[[Model, Tell], Model]) -> None:
        with as_arguments(self._tell) as tell:
            changed = change(self._built(), tell)
        self._model = changed


def classifier_of(
    model: Model, *revisions: str, tell: Tell | None = None, kind: Any = ImageClassifier
) -> Any:
    """`revisions` are those of its folder that the model holds all of. `tell` gets its warnings."""
    classifier = kind.__new__(kind)
    classifier._model, classifier._revisions, classifier._tell = model, frozenset(revisions), tell
    return classifier


def model_in(classifier: ImageClassifier) -> Model:
    return classifier._built()


def _reading(options: dict[str, Any]) -> RunConfig:
    if unknown := set(options).difference(READING):
        raise InputError(f"There is no argument {min(unknown)}. Use {', '.join(READING)}.")
    paths = {n: os.fspath(x) for n, x in options.items() if isinstance(x, os.PathLike)}
    return RunConfig(**options | paths)


@contextlib.contextmanager
def _named(encoder: Any) -> Iterator[str | None]:
    """A Keras model goes through a file, so it is read as one is, and is known to be storable."""
    if encoder is None or isinstance(encoder, str | os.PathLike):
        yield None if encoder is None else os.fspath(encoder)
    elif hasattr(encoder, "save"):
        with tempfile.TemporaryDirectory() as scratch:
            encoder.save(file := Path(scratch, "encoder.keras"))
            yield str(file)
    else:
        raise InputError(f"encoder must be a name, a file or a Keras model, but is {encoder!r}.")
