"""Setting TensorFlow up for a command: tuned, and without its start-up noise."""

import gc
import importlib.abc
import importlib.machinery
import os
import sys
from types import ModuleType
from typing import Any

import threadpoolctl

from gps_keras.methods.table import METHODS
from gps_keras.utils.quiet import stderr_held_back
from gps_keras.utils.system import available_cores

_ENVIRONMENT = {
    # Off by default on AMD processors, where it still speeds the step up.
    "TF_ENABLE_ONEDNN_OPTS": "1",
    "TF_FORCE_GPU_ALLOW_GROWTH": "true",
    "TF_CPP_MIN_LOG_LEVEL": "3",
}
# Importing and tracing make millions of lasting objects, which Python would search again and again.
_OBJECTS_BETWEEN_COLLECTIONS = 200_000


def prepare_tensorflow() -> None:
    """Takes effect whenever TensorFlow is imported, if it ever is. The user's variables stay."""
    if "tensorflow" in sys.modules:
        return
    if os.environ.get("TF_CPP_MIN_LOG_LEVEL") != "0":
        sys.meta_path.insert(0, _QuietImport())
    for name, value in _ENVIRONMENT.items():
        os.environ.setdefault(name, value)
    os.environ["KERAS_BACKEND"] = "tensorflow"
    gc.set_threshold(_OBJECTS_BETWEEN_COLLECTIONS)


def lay_out_threads(method: str | None) -> None:
    """`thread_layout` suits a method that trains. It would halve a frozen one's speed, or XLA's.

    TensorFlow reads these at its first operation, so a plug-in may have imported it already.
    """
    cores, layout = available_cores(), {}
    if cores < (os.cpu_count() or 1):
        # TensorFlow and BLAS would count the machine's cores, whatever the container's quota.
        layout["TF_NUM_INTRAOP_THREADS"] = str(cores)
        for library in threadpoolctl.ThreadpoolController().lib_controllers:
            library.set_num_threads(min(library.num_threads, cores))
    if method in METHODS and not METHODS[method].frozen:
        layout |= thread_layout(cores)
    for name, value in layout.items():
        os.environ.setdefault(name, value)


def thread_layout(cores: int) -> dict[str, str]:
    """Two cores do best running two operations at once. More must also share each operation."""
    return {"TF_NUM_INTRAOP_THREADS": "1", "TF_NUM_INTEROP_THREADS": "2"} if cores == 2 else {}


class _QuietImport(importlib.abc.MetaPathFinder):
    """Some of the lines that TensorFlow writes as it is imported ignore its log level."""

    def find_spec(self, name: str, *_: Any, **__: Any) -> importlib.machinery.ModuleSpec | None:
        spec = importlib.machinery.PathFinder.find_spec(name) if name == "tensorflow" else None
        if spec:
            spec.loader = _QuietLoader(name, str(spec.origin))
        return spec


class _QuietLoader(importlib.machinery.SourceFileLoader):
    def exec_module(self, module: ModuleType) -> None:
        with stderr_held_back():
            super().exec_module(module)
            module.config.list_physical_devices()
        module.get_logger().setLevel("ERROR")
