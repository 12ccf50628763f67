"""The model folder. Each file has a name of its own, and replacing model.json commits them all."""

import contextlib
import json
import os
import re
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple, TypeVar

from gps_keras.classifier import files
from gps_keras.classifier.files import Stored
from gps_keras.classifier.history import SHAPE, Holdings, Line, difference, line_of, removes_images
from gps_keras.classifier.manifest import (
    FORMAT_VERSION,
    Listed,
    manifest,
    names_in,
    refusing_damage,
    require_shape,
    state_in,
)
from gps_keras.classifier.model import Model
from gps_keras.classifier.packing import STATE, holdings, packed, unpacked
from gps_keras.storage.places import MANIFEST, holds_model
from gps_keras.storage.run_folder import CHECKSUM, checksum
from gps_keras.utils import atomic
from gps_keras.utils.atomic import PARTIAL, replacing
from gps_keras.utils.errors import InputError, ModelError
from gps_keras.utils.notes import Remark, note
from gps_keras.utils.text import reason

Found = TypeVar("Found")

MOST_UNDONE = 10
_HISTORY, _PENDING = "history.jsonl", PARTIAL + MANIFEST
_OWN_FILE = re.compile(rf"({re.escape(PARTIAL)})?{files.NAME}")
_MOST_RECEIPTS = 1000


class Writer(NamedTuple):
    """Who makes a change, and how.

    Attributes:
        through: The command, or "python", for the history.
        receipt: Of a change that must not be made twice: its `key`, `request` and `answer`.
        continues: The revision of a change that this one is part of, so that one undo takes both.
        overwrites: Whether a damaged model is replaced, and its history with it.
    """

    through: str
    receipt: Mapping[str, Any] | None = None
    continues: str | None = None
    overwrites: bool = False


def read(folder: Path) -> tuple[Model, str]:
    """The model, and the checksum of its model.json, which is new with every change."""

    def model_of(listed: Listed) -> tuple[Model, str]:
        _history_file(folder, listed)
        return unpacked(listed, _opened(folder, listed)), listed[CHECKSUM]

    return _reading(folder, model_of)


def history(folder: Path) -> list[Line]:
    """Every change, the first one first."""

    def lines_of(listed: Listed) -> list[Line]:
        lines = list(map(json.loads, _history_file(folder, listed).read().splitlines()))
        require_shape(lines, [SHAPE])
        return lines

    return _reading(folder, lines_of)


def undoable(folder: Path) -> tuple[int, dict[str, Any] | None]:
    """How many changes can be undone, and the `difference` that the last one made."""

    def last_of(now: Listed) -> tuple[int, dict[str, Any] | None]:
        if not (earlier := now["earlier"]):
            return 0, None
        return len(earlier), difference(_holdings(folder, earlier[-1]), _holdings(folder, now))

    return _reading(folder, last_of)


def _reading(folder: Path, read: Callable[[Listed], Found]) -> Found:
    """A writer may be at work, and need not be waited for."""
    listed = manifest(folder)
    try:
        with refusing_damage(folder / MANIFEST):
            return read(listed)
    except FileNotFoundError as error:
        if manifest(folder)[CHECKSUM] != listed[CHECKSUM]:
            return _reading(folder, read)
        raise ModelError(f"{error.filename} is missing. Copy the whole folder again.") from None


def _opened(folder: Path, state: Listed) -> dict[str, Stored]:
    return {role: Stored(entry, folder) for role, entry in state["files"].items()}


def _holdings(folder: Path, state: Listed) -> Holdings:
    return holdings(state, Stored(state["files"][STATE], folder))


def _history_file(folder: Path, listed: Listed) -> Stored:
    return Stored(listed["history"], folder) if "history" in listed else Stored.of(_HISTORY, b"")


def check_writable(folder: Path) -> None:
    """Refuses a place where a model cannot be stored, or would be mixed with other files."""
    nearest = next(x for x in (folder.absolute(), *folder.absolute().parents) if os.path.lexists(x))
    if not nearest.is_dir() or not os.access(nearest, os.W_OK):
        raise ModelError(f"Cannot write a model to {folder}. Choose a folder that you may write.")
    names = [entry.name for entry in folder.iterdir()] if folder.exists() else []
    seen = [name for name in names if name[0] != "."]
    if not seen or holds_model(folder):
        return
    if not all(map(_OWN_FILE.fullmatch, seen)):
        raise ModelError(f"{folder} holds other files than a model's. Choose a new folder.")
    if _PENDING not in names:
        raise ModelError(f"{folder} has lost its {MANIFEST}. Restore it, or choose a new folder.")


@contextlib.contextmanager
def locked(folder: Path) -> Iterator[None]:
    """Keeps other writers out, and says so when it has to wait for one."""
    check_writable(folder)
    folder.mkdir(parents=True, exist_ok=True)
    with atomic.locked(folder / MANIFEST):
        _sweep(folder, _readable(folder, _PENDING).get("adds", ()))
        yield


def write(folder: Path, model: Model, writer: Writer) -> str:
    """Stores the model in a folder that is `locked`, and returns the new checksum."""
    (state, stored), old = packed(model), _readable(folder)
    before, past, earlier = Holdings(), b"", []
    try:
        if holds_model(folder):
            before, past = _reading(folder, lambda listed: _past(folder, listed))
            earlier = [*old["earlier"], state_in(old)]
    except ModelError:
        if not writer.overwrites:
            raise
    if past and state["revision"] == old["revision"]:
        return _commit(folder, state, stored, past, old["earlier"], writer)
    change = difference(before, holdings(state, stored[STATE]))
    if erases := removes_images(change):
        # The state before holds what was removed, and undoing could reach no older one.
        earlier = []
        note(Remark("Forgetting cannot be undone. The model's earlier states are erased."))
    elif len(earlier) > 1 and writer.continues == old["revision"]:
        earlier.pop()
    past += _encoded(line_of(change, writer.through, state["revision"], undo=False))
    return _commit(folder, state, stored, past, earlier[-MOST_UNDONE:], writer, erases)


def undo(folder: Path, writer: Writer) -> Line:
    """Goes back to the state before the last change, in a folder that is `locked`."""
    if not (earlier := manifest(folder)["earlier"]):
        raise InputError(
            f"There is no change to undo. A model keeps its last {MOST_UNDONE}, but not the one "
            "that made it, nor any up to its last forgetting."
        )

    def restored(now: Listed) -> tuple[Line, dict[str, Stored], bytes]:
        stored, (before, past) = _opened(folder, earlier[-1]), _past(folder, now)
        for file in stored.values():
            file.read()
        change = difference(before, holdings(earlier[-1], stored[STATE]))
        revision = unpacked(earlier[-1], stored).revision
        return line_of(change, writer.through, revision, undo=True), stored, past

    line, stored, past = _reading(folder, restored)
    state = earlier[-1] | {"revision": line["revision"]}
    _commit(folder, state, stored, past + _encoded(line), earlier[:-1], writer)
    return line


def _past(folder: Path, listed: Listed) -> tuple[Holdings, bytes]:
    return _holdings(folder, listed), _history_file(folder, listed).read()


def _encoded(line: Line) -> bytes:
    return json.dumps(line).encode() + b"\n"


def _commit(
    folder: Path,
    state: Listed,
    stored: Mapping[str, Stored],
    history: bytes,
    earlier: Sequence[Listed],
    writer: Writer,
    erases: bool = False,
) -> str:
    """With `erases`, the files of a state that model.json has lost track of go too."""
    old, lines = _readable(folder), Stored.of(_HISTORY, history)
    content = {"format_version": FORMAT_VERSION, **state, "history": lines.entry}
    wanted, had = names_in(content | {"earlier": earlier}), names_in(old)
    strays = [x.name for x in folder.iterdir() if erases and re.fullmatch(files.NAME, x.name)]
    spent = had.union(old.get("replaces", ()), strays) - wanted
    content |= {
        "earlier": earlier,
        "adds": sorted(name for name in wanted if not (folder / name).exists()),
        "replaces": sorted(name for name in spent if (folder / name).exists()),
        "receipts": [*old.get("receipts", ()), *filter(None, [writer.receipt])][-_MOST_RECEIPTS:],
    }
    content[CHECKSUM] = checksum(content)
    try:
        # It is written first and renamed last, so that it accounts for all that a kill may leave.
        with replacing(folder / MANIFEST) as pending:
            pending.write_text(json.dumps(content, indent=1) + "\n")
            for role, each in {**stored, _HISTORY: lines}.items():
                if not each.is_at(folder / each.name):
                    before = old.get("files", {})
                    like = before.get(role, before.get(STATE, {})).get("name", MANIFEST)
                    with replacing(folder / each.name, like=folder / like) as scratch:
                        scratch.write_bytes(each.read())
    except OSError as error:
        message = f"Cannot write to {folder}: {reason(error)}. Any model there is as it was."
        raise OSError(error.errno, message) from error
    finally:
        _sweep(folder, content["adds"])
    return content[CHECKSUM]


def _sweep(folder: Path, added: Collection[str]) -> None:
    """Removes the files that the last change replaced, and those that a failed one `added`."""
    listed = _readable(folder)
    # In a folder that is damaged or half copied, an earlier state may be the only one.
    is_whole = listed and all((folder / x["name"]).exists() for x in listed["files"].values())
    if holds_model(folder) and not is_whole:
        return
    spent = {*listed.get("replaces", ()), *added}.difference(names_in(listed))
    for file in folder.iterdir():
        if _OWN_FILE.fullmatch(file.name) and (file.name in spent or file.name[0] == "."):
            # Windows cannot remove a file that is open. The next change will.
            with contextlib.suppress(OSError):
                file.unlink()


def _readable(folder: Path, name: str = MANIFEST) -> Listed:
    with contextlib.suppress(FileNotFoundError, ModelError):
        return manifest(folder, name)
    return {}
