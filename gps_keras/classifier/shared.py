"""A model's folder as the commands and the server use it: one change at a time, each on disk."""

import contextlib
import copy
import hashlib
import threading
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

from gps_keras.classifier import folder
from gps_keras.classifier.image_classifier import ImageClassifier
from gps_keras.storage.origin import Origin
from gps_keras.storage.places import MANIFEST, holds_model, require_model_folder
from gps_keras.utils.errors import InputError, ModelError
from gps_keras.utils.notes import note
from gps_keras.utils.text import reason

Change = Callable[[ImageClassifier], dict[str, Any] | None]


class SharedFolder:
    """A model's folder, which threads and other processes may all use at once.

    `ModelError` and `OSError` blame the folder, and any other `InputError` the caller's input.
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
        with self._turn():
            before = (model := self.current())._model
            yield model
            if model._model is not before:
                self._store(model)

    def change_once(self, key: str, request: str, change: Change) -> dict[str, Any]:
        """A repeated `key` gets the first answer. It is stored with the change itself."""
        receipt: dict[str, Any] = {"key": _short(key), "request": _short(request)}
        with self._turn():
            model = self.current()
            for earlier in folder.manifest(self.place)["receipts"]:
                if earlier["key"] == receipt["key"]:
                    if earlier["request"] != receipt["request"]:
                        raise InputError("This key was used for another request. Use a new one.")
                    note("This request was made before, so nothing has changed.")
                    return dict(earlier["answer"])
            self._store(model, receipt := receipt | {"answer": change(model) or {}})
            return receipt["answer"]

    @contextlib.contextmanager
    def _turn(self) -> Iterator[None]:
        with self._writing, contextlib.ExitStack() as stack:
            with self._blaming_the_folder():
                # The lock would make a folder that was moved away anew.
                require_model_folder(self.place)
                stack.enter_context(folder.locked(self.place))
            yield

    def _store(self, model: ImageClassifier, receipt: folder.Receipt | None = None) -> None:
        model._revisions = frozenset([folder.write(self.place, model._built(), receipt)])
        with self._reading:
            self._latest = copy.copy(model)

    @contextlib.contextmanager
    def _blaming_the_folder(self) -> Iterator[None]:
        try:
            yield
        except InputError as error:
            raise ModelError(error.message) from error
        except OSError as error:
            raise OSError(f"Cannot use {self.place}: {reason(error)}. Restore it.") from error


def _short(text: str) -> str:
    return hashlib.sha256(ascii(text).encode()).hexdigest()[:24]


def origin_of(place: Path) -> Origin:
    """A model's folder or a finished run, for a run that continues it."""
    if not holds_model(place):
        return Origin.of_run(place)
    model = ImageClassifier.load(place)._built()
    return Origin(
        place / MANIFEST, model.settings, list(model.names), model.record, model.to_learner
    )
