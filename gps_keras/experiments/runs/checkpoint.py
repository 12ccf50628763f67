"""One file that holds the learner's variables and how far the run has come.

It is HDF5, followed by a seal: the hash of all that comes before. HDF5 ignores such a tail.
"""

import dataclasses
import functools
import hashlib
import json
import os
from pathlib import Path

import h5py

from gps_keras.core.stream_model import StreamModel
from gps_keras.experiments.runs.plan import Plan
from gps_keras.storage.run_folder import CHECKPOINT
from gps_keras.utils.atomic import replacing
from gps_keras.utils.errors import InputError, require_version
from gps_keras.utils.system import regular
from gps_keras.utils.text import digest

FORMAT_VERSION = 4

_BYTES_PER_ENTRY = 8192
_PROGRESS = "gps_keras_progress"
_SEAL, _SEAL_BYTES, _FIRST_SEALED = b"gps_keras sha256", 48, 4


@dataclasses.dataclass
class Progress:
    """The matrix has a row for each finished task; `batches` were learnt of the next.

    `last_logs` are those of a task's last step, and are kept only until the task's test.
    The time, the peak memory and the devices are of every process that has worked on the run.
    """

    accuracy_matrix: list[list[float | None]] = dataclasses.field(default_factory=list)
    anytime_curve: list[list[float]] = dataclasses.field(default_factory=list)
    batches: int = 0
    last_logs: dict[str, float] | None = None
    train_seconds: float = 0.0
    peak_memory: dict[str, int | None] = dataclasses.field(default_factory=dict)
    devices: list[str] = dataclasses.field(default_factory=list)


def save_checkpoint(plan: Plan, learner: StreamModel, progress: Progress) -> None:
    with replacing(plan.folder / CHECKPOINT) as scratch:
        # HDF5 crashes the process on a full disk, so find out first with a plain write.
        scratch.write_bytes(bytes(learner.checkpoint_bytes() + _overhead(learner)))
        learner.save_checkpoint(scratch)
        with h5py.File(scratch, "a") as store:
            header = {"format_version": FORMAT_VERSION, "run": _owner(plan)}
            store[_PROGRESS] = json.dumps(header | dataclasses.asdict(progress))
        with scratch.open("ab") as file:
            file.write(_seal(scratch, file.tell()))


def load_checkpoint(plan: Plan, learner: StreamModel) -> Progress:
    """Restores `learner`, whose optimiser must be built."""
    file, remedy = plan.folder / CHECKPOINT, "Restore it, or delete it to start over."
    try:
        is_sealed = _is_sealed(regular(file))
        with h5py.File(file, "r") as store:
            if name := store.visititems_links(functools.partial(_outside, store)):
                raise ValueError(f"{name} is in another file.")
            content = json.loads(store[_PROGRESS][()])
        require_version(file, version := content.pop("format_version"), FORMAT_VERSION)
        if version >= _FIRST_SEALED and not is_sealed:
            raise ValueError("It has lost its seal.")
        if content.pop("run", None) not in (None, _owner(plan)):
            raise InputError(f"{file} belongs to a run of other settings or images. {remedy}")
        learner.load_checkpoint(file)
        return Progress(**content)
    except InputError:
        raise
    except (OSError, KeyError, RuntimeError, TypeError, ValueError) as error:
        raise InputError(f"{file} is damaged. {remedy}") from error


def room_needed(learner: StreamModel) -> int:
    """The bytes of the largest file that a run writes."""
    return sum(learner.state_bytes.values()) + _overhead(learner)


def _owner(plan: Plan) -> str:
    """The streams' lengths count, since an earlier run's record decides which images are new."""
    return digest([plan.identity, [len(task.train.rows) for task in plan.tasks]])


def _outside(store: h5py.File, name: str, link: object) -> str | None:
    """HDF5 can point at other files, and would read them as the learner's state."""
    entry = store[name] if isinstance(link, h5py.HardLink) else None
    has_values_elsewhere = isinstance(entry, h5py.Dataset) and (entry.external or entry.is_virtual)
    return name if entry is None or has_values_elsewhere else None


def _is_sealed(file: Path) -> bool:
    """Raises ValueError if the seal is wrong. It comes first, since damage can crash HDF5."""
    with file.open("rb") as stream:
        size, tail = stream.seek(-_SEAL_BYTES, os.SEEK_END), stream.read()
    if tail.startswith(_SEAL) and tail != _seal(file, size):
        raise ValueError("Its seal does not match.")
    return tail.startswith(_SEAL)


def _seal(file: Path, size: int) -> bytes:
    content = hashlib.sha256()
    with file.open("rb") as stream:
        while block := stream.read(min(2**20, size - stream.tell())):
            content.update(block)
    return _SEAL + content.digest()


def _overhead(learner: StreamModel) -> int:
    return _BYTES_PER_ENTRY * (len(learner.variables) + len(learner.optimizer.variables))
