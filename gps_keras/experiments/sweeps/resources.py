"""What a sweep may use, and how one machine's cores and GPUs are shared out."""

import dataclasses
import itertools
import os

import psutil

from gps_keras.utils.errors import InputError
from gps_keras.utils.gpus import unused_gpu_warning, usable_gpus
from gps_keras.utils.notes import note
from gps_keras.utils.options import Options, option
from gps_keras.utils.system import available_cores

_THREAD_VARIABLES = (
    "TF_NUM_INTRAOP_THREADS",
    "TF_NUM_INTEROP_THREADS",
    "OMP_NUM_THREADS",
    "OPENBLAS_NUM_THREADS",
)
_BYTES_PER_RUN = 4 * 2**30
_SMALLEST_GPU_SHARE = 0.01


@dataclasses.dataclass(frozen=True)
class Resources(Options):
    """None leaves the choice to the sweep."""

    workers: int | None = option("Runs at a time. Default: as many as fit.")
    cpus_per_run: int | None = option("Threads. Default: cores / workers; 1 on Ray.")
    gpus_per_run: float | None = option(
        "0.5 puts two runs on a GPU, and 0 uses none. Default: 1 if there are GPUs."
    )
    ray_address: str | None = option("HOST:PORT of a Ray cluster's head, or auto.")
    retries: int = option(
        "Further attempts at a crashed or lost run. Default: 2.", default=2, minimum=0
    )

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.gpus_per_run and not _SMALLEST_GPU_SHARE <= self.gpus_per_run <= 1:
            raise InputError(
                f"--gpus_per_run must be 0, or from {_SMALLEST_GPU_SHARE} to 1, but is "
                f"{self.gpus_per_run:g}. A run uses one GPU at most."
            )


def thread_variables(threads: int) -> dict[str, str]:
    """Holds a run to `threads`. A variable that the user has set keeps its value."""
    return {name: os.environ.get(name, str(threads)) for name in _THREAD_VARIABLES}


def share_out(resources: Resources) -> list[dict[str, str]]:
    """The variables of each local worker.

    They do not depend on how many runs are left, because the number of threads can change the
    last digits of a result.
    """
    gpus = [] if resources.gpus_per_run == 0 else usable_gpus()
    if resources.gpus_per_run != 0 and not gpus:
        note(unused_gpu_warning())
    if resources.gpus_per_run and not gpus:
        raise InputError(
            "--gpus_per_run was given, but this machine shows no GPU that TensorFlow can use. "
            "Check nvidia-smi, CUDA_VISIBLE_DEVICES and the gpu extra, or leave the flag out."
        )
    cores = available_cores()
    if gpus:
        room = len(gpus) * int(1 / (resources.gpus_per_run or 1))
        if resources.gpus_per_run and (resources.workers or 0) > room:
            raise InputError(
                f"--workers={resources.workers} is more than the {room} that the GPUs hold at "
                f"--gpus_per_run={resources.gpus_per_run:g}. Lower one of them."
            )
    else:
        users = os.environ.get(_THREAD_VARIABLES[0], "")
        each = resources.cpus_per_run or (int(users) if users.isdecimal() else 0) or 1
        room = max(1, min(cores // each, psutil.virtual_memory().total // _BYTES_PER_RUN))
    workers = resources.workers or room
    variables = thread_variables(resources.cpus_per_run or max(1, cores // workers))
    devices = itertools.islice(itertools.cycle(gpus or [""]), workers)
    return [{**variables, "CUDA_VISIBLE_DEVICES": device} for device in devices]
