"""A model folder that a server's threads and other processes all use at once."""

import contextlib
import threading
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Self, TypeVar

import numpy as np

from gps_keras.models import folder
from gps_keras.models.model import Model, Tell
from gps_keras.teaching.classifier import ImageClassifier, classifier_of, model_in
from gps_keras.teaching.storing import require_model_folder, update
from gps_keras.utils.errors import InputError
from gps_keras.utils.text import reason

Result = TypeVar("Result")


class SharedModel:
    """Once it is open, `InputError` blames the caller's input, and `OSError` the folder."""

    def __init__(self, place: Path) -> None:
        self.place = place
        self._reading, self._writing = threading.Lock(), threading.Lock()
        self._model, self._revision = folder.read(place)

    @classmethod
    def opened(cls, place: Path, start: Callable[[Model | None], Model], read_only: bool) -> Self:
        """Ready to answer. `start` checks the stored model, or given None makes a new one."""
        existed = folder.holds_model(place)
        if read_only:
            require_model_folder(place)
        elif existed:
            folder.check_writable(place)
        else:
            update(place, start)
        shared = cls(place)
        model = start(shared._model) if existed else shared._model
        # Loads the network now, and in this thread, so that no request waits for it.
        side = model.settings["image_size"]
        model.features(np.zeros((1, side, side, 3), np.uint8))
        return shared

    def current(self, tell: Tell) -> ImageClassifier:
        """The model as it is on disk now. Later changes do not reach it."""
        with self._reading, self._blaming_the_folder():
            if folder.manifest(self.place)["revision"] != self._revision:
                self._model, self._revision = folder.read(self.place)
            return classifier_of(self._model, tell=tell)

    def change(self, action: Callable[[ImageClassifier], Result], tell: Tell) -> Result:
        """Applies `action` to the latest model, which is on disk again before this returns."""
        with self._writing, contextlib.ExitStack() as stack:
            with self._blaming_the_folder():
                # The lock would make a folder that was moved away anew.
                require_model_folder(self.place)
                stack.enter_context(folder.locked(self.place))
            classifier = self.current(tell)
            before, result = model_in(classifier), action(classifier)
            if (after := model_in(classifier)) is not before:
                revision = folder.write(self.place, after)
                with self._reading:
                    self._model, self._revision = after, revision
            return result

    @contextlib.contextmanager
    def _blaming_the_folder(self) -> Iterator[None]:
        try:
            yield
        except InputError as error:
            raise OSError(str(error)) from error
        except OSError as error:
            raise OSError(f"Cannot use {self.place}: {reason(error)}. Restore it.") from error
