"""What a run was computed on."""

import contextlib
import os
import platform
import sys
from pathlib import Path
from typing import Any

import keras
import numpy as np
import psutil
import tensorflow as tf

from gps_keras.core.stream_model import StreamModel
from gps_keras.utils import VERSION
from gps_keras.utils.gpu_precision import gpu_details
from gps_keras.utils.system import available_cores, output_of
from gps_keras.utils.tensors import has_gpu
from gps_keras.utils.text import counted


def describe_environment(learner: StreamModel) -> dict[str, Any]:
    """The `environment` of results.json."""
    xla = bool(learner.jit_compile)
    onednn = os.environ.get("TF_ENABLE_ONEDNN_OPTS", "").lower() in ("1", "true")
    if has_gpu():
        device = f"GPU ({gpu_details().get('device_name', 'unknown')})"
    else:
        device = f"CPU ({platform.machine()}, {counted(available_cores(), 'core')})"
    return {
        "gps_keras": VERSION,
        "commit": _commit(),
        "python": platform.python_version(),
        "tensorflow": tf.__version__,
        "keras": keras.__version__,
        "numpy": np.__version__,
        "device": device,
        "xla": xla,
        "onednn": onednn and not xla and not has_gpu(),
    }


def device_line(environment: dict[str, Any]) -> str:
    path = "XLA" if environment["xla"] else "oneDNN, no XLA" if environment["onednn"] else "no XLA"
    return f"{environment['device']}, {path}"


def peak_memory(earlier: dict[str, int | None] | None = None) -> dict[str, int | None]:
    """The most held by this process or `earlier`: resident on the host, and in a GPU's tensors."""
    gpu = tf.config.experimental.get_memory_info("GPU:0")["peak"] if has_gpu() else 0
    own = {"host_bytes": _host_peak(), "gpu_bytes": gpu}
    return {name: max(size, (earlier or {}).get(name) or 0) or None for name, size in own.items()}


def _host_peak() -> int:
    if sys.platform == "win32":
        return psutil.Process().memory_info().peak_wset
    # On Linux, getrusage also counts what the parent held when it started this process.
    with contextlib.suppress(OSError, IndexError):
        return 1024 * int(Path("/proc/self/status").read_bytes().split(b"VmHWM:")[1].split()[0])
    import resource

    unit = 1 if sys.platform == "darwin" else 1024
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * unit


def _commit() -> str | None:
    """The commit, if the package runs from its own git checkout. Edits add "-dirty"."""
    checkout = Path(__file__).parents[3]
    if not (checkout / ".git").exists():
        return None
    options = ("--always", "--dirty", "--exclude=*")
    return output_of("git", "-C", str(checkout), "describe", *options).strip() or None
