"""A model's folder as the commands and the server use it: one change at a time, each on disk."""

import contextlib
import copy
import threading
from collections.abc import Iterator
from pathlib import Path

from gps_keras.classifier import folder
from gps_keras.classifier.image_classifier import ImageClassifier
from gps_keras.storage.origin import Origin
from gps_keras.storage.places import MANIFEST, holds_model, require_model_folder
from gps_keras.utils.errors import InputError
from gps_keras.utils.text import reason


class FolderError(InputError):
    """The folder is at fault, and not what was asked of its model."""


class SharedFolder:
    """A model's folder, which threads and other processes may all use at once.

    `FolderError` and `OSError` blame the folder, and any other `InputError` the caller's input.
    """

    def __init__(self, place: Path) -> None:
        self.place, self._reading, self._writing = place, threading.Lock(), threading.Lock()
        self._latest: ImageClassifier | None = None

    def current(self) -> ImageClassifier:
        """The model as it is on disk now. Later changes do not reach it."""
        with self._reading, self._blaming_the_folder():
            require_model_folder(self.place)
            revision = folder.manifest(self.place)["revision"]
            if not self._latest or revision not in self._latest._revisions:
                self._latest = ImageClassifier.load(self.place)
            return copy.copy(self._latest)

    @contextlib.contextmanager
    def changing(self) -> Iterator[ImageClassifier]:
        """Yields the latest model, and stores all of the block's changes to it, or none."""
        with self._writing, contextlib.ExitStack() as stack:
            with self._blaming_the_folder():
                # The lock would make a folder that was moved away anew.
                require_model_folder(self.place)
                stack.enter_context(folder.locked(self.place))
            before = (model := self.current())._model
            yield model
            if model._model is not before:
                model._revisions = frozenset([folder.write(self.place, model._built())])
                with self._reading:
                    self._latest = copy.copy(model)

    @contextlib.contextmanager
    def _blaming_the_folder(self) -> Iterator[None]:
        try:
            yield
        except InputError as error:
            raise FolderError(error.message) from error
        except OSError as error:
            raise OSError(f"Cannot use {self.place}: {reason(error)}. Restore it.") from error


def origin_of(place: Path) -> Origin:
    """A model's folder or a finished run, for a run that continues it."""
    if not holds_model(place):
        return Origin.of_run(place)
    model = ImageClassifier.load(place)._built()
    return Origin(
        place / MANIFEST, model.settings, list(model.names), model.record, model.to_learner
    )
