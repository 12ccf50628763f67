"""A model's folder as the commands and the server use it: one change at a time, each on disk."""

import contextlib
import copy
import hashlib
import threading
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, NamedTuple

from gps_keras.classifier import folder
from gps_keras.classifier.history import in_words
from gps_keras.classifier.image_classifier import ImageClassifier
from gps_keras.storage.origin import Origin
from gps_keras.storage.places import MANIFEST, holds_model, require_model_folder
from gps_keras.storage.run_folder import CHECKSUM
from gps_keras.utils.errors import InputError, ModelError
from gps_keras.utils.notes import Remark, note
from gps_keras.utils.text import reason

Change = Callable[[ImageClassifier], dict[str, Any] | None]


class Ticket(NamedTuple):
    """A change that comes again under the same `key` gets its first answer, and is not made.

    Attributes:
        content: All that tells this request from another.
        revision: The one that the client saw last. A lesson is then part of the change that made
            it, and an undo is refused once the model has another.
    """

    key: str | None = None
    content: str = ""
    revision: str | None = None


class SharedFolder:
    """A model's folder, which threads and other processes may all use at once.

    `ModelError` and `OSError` blame the folder, and any other `InputError` the caller's input.
    `through` says in the history what has made a change.
    """

    def __init__(self, place: Path, through: str = "python") -> None:
        self.place, self._reading, self._writing = place, threading.Lock(), threading.Lock()
        self._through = through
        self._latest: ImageClassifier | None = None

    def current(self) -> ImageClassifier:
        """The model as it is on disk now. Later changes do not reach it."""
        with self._reading, self._blaming_the_folder():
            require_model_folder(self.place)
            checksum = folder.manifest(self.place)[CHECKSUM]
            if not self._latest or checksum not in self._latest._checksums:
                self._latest = ImageClassifier.load(self.place)
            return copy.copy(self._latest)

    @contextlib.contextmanager
    def changing(self) -> Iterator[ImageClassifier]:
        """Yields the latest model, and stores all of the block's changes to it, or none."""
        with self._turn():
            before = (model := self.current())._model
            yield model
            if model._model is not before:
                self._store(model, folder.Writer(self._through))

    def change(self, change: Change, ticket: Ticket) -> tuple[dict[str, Any], ImageClassifier]:
        """As `changing`. Returns the answer of `change`, and the model that it left."""
        with self._turn():
            before = (model := self.current())._model
            if (answer := self._first_answer(ticket)) is None:
                answer = change(model) or {}
                if model._model is not before or ticket.key:
                    self._store(model, self._writer(ticket, answer))
            return answer, model

    def undo(self, ticket: Ticket) -> ImageClassifier:
        """Goes back to before the last change, and says in a note what that took."""
        with self._turn():
            revision = self.current().revision
            if self._first_answer(ticket) is None:
                if ticket.revision not in (None, revision):
                    raise InputError("The model has changed meanwhile, so nothing was undone.")
                line = folder.undo(self.place, self._writer(ticket, {}))
                note(Remark(f"Undid the last change. {in_words(line)}"))
            return self.current()

    def undoable(self) -> dict[str, Any]:
        """The `revision`, how many `steps` can be undone, and the last `change` in words."""
        # In this order, a change in between makes the revision stale, and an undo is refused.
        revision, (steps, last) = self.current().revision, folder.undoable(self.place)
        return {"revision": revision, "steps": steps, "change": last and in_words(last)}

    def _first_answer(self, ticket: Ticket) -> dict[str, Any] | None:
        for earlier in folder.manifest(self.place)["receipts"] if ticket.key else ():
            if earlier["key"] == _short(ticket.key):
                if earlier["request"] != _short(ticket.content):
                    raise InputError("This key was used for another request. Use a new one.")
                note("This request was made before, so nothing has changed.")
                return dict(earlier["answer"])
        return None

    def _writer(self, ticket: Ticket, answer: dict[str, Any]) -> folder.Writer:
        receipt = {"key": _short(ticket.key), "request": _short(ticket.content), "answer": answer}
        return folder.Writer(self._through, receipt if ticket.key else None, ticket.revision)

    @contextlib.contextmanager
    def _turn(self) -> Iterator[None]:
        with self._writing, contextlib.ExitStack() as stack:
            with self._blaming_the_folder():
                # The lock would make a folder that was moved away anew.
                require_model_folder(self.place)
                stack.enter_context(folder.locked(self.place))
            yield

    def _store(self, model: ImageClassifier, writer: folder.Writer) -> None:
        model._checksums = frozenset([folder.write(self.place, model._built(), writer)])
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


def _short(text: str | None) -> str:
    return hashlib.sha256(ascii(text).encode()).hexdigest()[:24]


def origin_of(place: Path) -> Origin:
    """A model's folder or a finished run, for a run that continues it."""
    if not holds_model(place):
        return Origin.of_run(place)
    model = ImageClassifier.load(place)._built()
    return Origin(
        place / MANIFEST, model.settings, list(model.names), model.record, model.to_learner
    )
