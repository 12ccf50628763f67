"""The run folder: its entries, and who may write to it."""

import contextlib
import hashlib
import json
import os
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import filelock

from gps_keras.utils.atomic import write_text
from gps_keras.utils.errors import InputError, require_version
from gps_keras.utils.notes import Remark, note
from gps_keras.utils.system import regular

FORMAT_VERSION = 4

IDENTITY = "run.json"
FLAGS = "flags.txt"
CHECKPOINT = "checkpoint.weights.h5"
MODEL = "model.keras"
LEARNT = "learnt.npz"
SAVED_MODEL = "saved_model"
LITERT = "model.tflite"
TENSORBOARD = "tensorboard"
REPORT = "report.html"
RESULTS = "results.json"
"""Written last, even if another file has failed. The checkpoint then stays."""
CHECKSUM = "checksum"

_LOCK = ".lock"
_HASHED_SETTINGS = {
    "dataset": "other images or classes",
    "continue_from": "another earlier run",
    "encoder": "another --encoder",
}


def quantized(kind: str) -> str:
    return f"model_{kind}.tflite"


def check(folder: Path, identity: dict[str, Any]) -> None:
    """Refuses `folder` unless it is new or belongs to a run of the same identity."""
    if not os.access(folder, os.R_OK | os.X_OK) and not os.path.isfile(folder):  # noqa: PTH113
        return
    has = {name for name in (IDENTITY, FLAGS, CHECKPOINT, RESULTS) if (folder / name).exists()}
    if IDENTITY not in has and not _is_blank(folder):
        what = f"has lost its {IDENTITY}. Restore it, or choose"
        if not has & {FLAGS, CHECKPOINT} or not _has_started(folder):
            what = "exists and is not a run folder. Choose"
        raise InputError(f"{folder} {what} another --output_dir.")
    if _has_started(folder):
        _require_same(folder, _read(folder / IDENTITY).get("identity", {}), identity)
        if not has & {CHECKPOINT, RESULTS}:
            raise InputError(
                f"{folder} has a {MODEL}, but has lost its {RESULTS} or {CHECKPOINT}. "
                f"Restore that, or delete the {MODEL} to start over."
            )


def is_finished(folder: Path) -> bool:
    return (folder / RESULTS).exists() and not (folder / CHECKPOINT).exists()


def lacking(folder: Path) -> list[str]:
    """The entries that a finished run has, and that are missing or damaged here."""
    entries = [MODEL, LEARNT, SAVED_MODEL, REPORT]
    if not (folder / RESULTS).exists():
        return entries
    if "sha256" not in read_results(folder):  # Format 1 had no hashes, and no record.
        return [name for name in entries if name != LEARNT and not (folder / name).exists()]
    return [
        name
        for name in entries
        if not (folder / name).exists()
        or differs(folder, name)
        or (name in (MODEL, SAVED_MODEL) and not recorded_hashes(folder, name))
    ]


def begun_in(folder: Path) -> int | None:
    """The format of the run in `folder`, if it has saved anything."""
    with contextlib.suppress(OSError, InputError):
        if _has_started(folder):
            return _read(folder / IDENTITY)["format_version"]
    return None


@contextlib.contextmanager
def claim(folder: Path, identity: dict[str, Any]) -> Iterator[None]:
    """Holds `folder` for one process, if it passes `check`."""
    try:
        folder.mkdir(parents=True, exist_ok=True)
        lock = filelock.FileLock(folder / _LOCK)
        lock.acquire(blocking=False)
    except filelock.Timeout:
        raise InputError(
            f"Another process is running in {folder}. Wait for it, or choose another --output_dir."
        ) from None
    except OSError as error:
        raise InputError(
            f"Cannot write to {folder}: {error.strerror}. Choose another --output_dir."
        ) from error
    try:
        check(folder, identity)
        if not _has_started(folder):
            with contextlib.suppress(OSError, InputError):
                if _read(folder / IDENTITY).get("identity") == identity:
                    note(Remark(f"{folder} has no {CHECKPOINT}, so the run starts over."))
            write_json(folder / IDENTITY, {"identity": identity})
        yield
    finally:
        lock.release()


def write_json(file: Path, content: dict[str, Any]) -> None:
    versioned = {"format_version": FORMAT_VERSION, **content}
    versioned[CHECKSUM] = checksum(versioned)
    write_text(file, json.dumps(versioned, indent=2, allow_nan=False) + "\n")


def read_results(folder: Path, shown_as: str | None = None, checked: bool = True) -> dict[str, Any]:
    """`shown_as` is what an error calls the file. Unless `checked`, it may have been edited."""
    if not (folder / RESULTS).is_file():
        raise _not_finished(folder, RESULTS)
    return _read(folder / RESULTS, shown_as, checked)


def read_settings(results: dict[str, Any]) -> dict[str, Any]:
    """The flags of a finished run, with `method_args` as given and not filled in."""
    return {**results["config"], "method_args": results.get("given_method_args")}


def find_model(path: Path) -> Path:
    """The model file of a run folder, or `path` if it is one itself."""
    file = path / MODEL if path.is_dir() else path
    if file.suffix != ".keras" or not file.is_file():
        raise _not_finished(path, MODEL)
    return file


def recorded_hashes(run: Path, entry: str | None = None) -> dict[str, str]:
    """Those of the files that a finished run wrote, or of one entry's. Format 1 has none."""
    hashes = read_results(run).get("sha256", {}) if (run / RESULTS).is_file() else {}
    return {name: x for name, x in hashes.items() if entry in (None, name.split("/")[0])}


def hashes_of(run: Path, entry: str) -> dict[str, str]:
    files = [run / entry, *sorted((run / entry).rglob("*"))]
    return {x.relative_to(run).as_posix(): file_hash(x) for x in files if x.is_file()}


def differs(run: Path, entry: str) -> bool:
    """Whether a file or folder is known not to be as the run wrote it."""
    return bool(own := recorded_hashes(run, entry)) and own != hashes_of(run, entry)


def is_own_model(file: Path) -> bool:
    """False if the results beside a model's file are known to be another model's."""
    recorded = recorded_hashes(file.parent).get(MODEL)
    return recorded is None or recorded == file_hash(file)


def own_model(run: Path) -> Path:
    """The model file of a finished run, which must be the one that its results describe."""
    if not is_own_model(file := find_model(run)):
        raise InputError(
            f"{file} is damaged, or is not the model that this run wrote. "
            "Copy the whole run folder again."
        )
    return file


def file_hash(path: Path) -> str:
    with regular(path).open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


def _not_finished(folder: Path, entry: str) -> InputError:
    if not folder.exists():
        return InputError(f"{folder} does not exist. Give the folder of a model or a finished run.")
    has = {name for name in (IDENTITY, CHECKPOINT, MODEL, RESULTS) if (folder / name).exists()}
    if CHECKPOINT not in has and (RESULTS in has or has >= {IDENTITY, MODEL}):
        return InputError(f"{folder} has lost its {entry}. Copy the whole run folder again.")
    if IDENTITY in has:
        return InputError(f"The run in {folder} has not finished. Repeat its command first.")
    return InputError(f"{folder} has no {entry}. Give the folder of a model or a finished run.")


def _has_started(folder: Path) -> bool:
    """A run that has saved nothing has nothing to lose, and does not hold its folder."""
    return any((folder / name).exists() for name in (CHECKPOINT, MODEL, RESULTS))


def _is_blank(folder: Path) -> bool:
    return folder.is_dir() and all(entry.name.startswith(".") for entry in folder.iterdir())


def _read(file: Path, shown_as: str | None = None, checked: bool = True) -> dict[str, Any]:
    damaged = InputError(f"{shown_as or file} is damaged. Restore it, or run again elsewhere.")
    try:
        content = json.loads(regular(file).read_bytes())
        version = content["format_version"]
    except (ValueError, KeyError, TypeError, RecursionError) as error:
        raise damaged from error
    require_version(shown_as or file, version, FORMAT_VERSION)
    if content.get(CHECKSUM) not in (None, checksum(content)):
        if checked:
            raise InputError(f'{damaged} If you edited it, delete its "{CHECKSUM}".')
        note(f"{file} has changed since its run wrote it.")
    return content


def checksum(content: dict[str, Any]) -> str:
    """Of the values, so that a change of line endings or of indentation is no damage."""
    rest = {name: value for name, value in content.items() if name != CHECKSUM}
    return hashlib.sha256(json.dumps(rest, sort_keys=True).encode()).hexdigest()


def _require_same(folder: Path, stored: dict[str, Any], wanted: dict[str, Any]) -> None:
    differences = [
        _HASHED_SETTINGS.get(name) or f"--{name}={stored.get(name)}, not {wanted.get(name)}"
        for name in stored | wanted
        if stored.get(name) != wanted.get(name)
    ]
    remedy = "Repeat its flags.txt to resume it, or choose another --output_dir."
    if stored.get("dataset") != wanted.get("dataset"):
        remedy = f"Choose another --output_dir. To add new images to it, --continue_from={folder}."
    if differences:
        raise InputError(
            f"{folder} holds a run with different settings ({'; '.join(differences)}). {remedy}"
        )
