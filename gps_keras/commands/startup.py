"""Starting TensorFlow for a command: tuned, and without its start-up noise."""

import contextlib
import gc
import os
import sys
from collections.abc import Iterator, Sequence

from gps_keras.utils.quiet import stderr_held_back
from gps_keras.utils.system import available_cores

_ENVIRONMENT = {
    # Off by default on AMD processors, where it still speeds the step up.
    "TF_ENABLE_ONEDNN_OPTS": "1",
    "TF_FORCE_GPU_ALLOW_GROWTH": "true",
    "TF_CPP_MIN_LOG_LEVEL": "3",
}
# Keras imports these if they are installed, for features that no command uses.
_UNWANTED_BY_KERAS = ("matplotlib", "pandas", "scipy.signal", "sklearn")
# Importing and tracing make millions of lasting objects, which Python would search again and again.
_OBJECTS_BETWEEN_COLLECTIONS = 200_000


def start_tensorflow(to_train: bool = False, with_keras: bool = True) -> None:
    """Imports TensorFlow and Keras. A variable that the user has set keeps its value.

    `to_train` lays the threads out for a network's training step, which would halve XLA's speed.
    """
    if "keras" in sys.modules:
        return
    wants_logs = os.environ.get("TF_CPP_MIN_LOG_LEVEL") == "0"
    threads = thread_layout(available_cores()) if to_train else {}
    for name, value in (_ENVIRONMENT | threads).items():
        os.environ.setdefault(name, value)
    os.environ["KERAS_BACKEND"] = "tensorflow"
    gc.set_threshold(_OBJECTS_BETWEEN_COLLECTIONS)
    with (
        contextlib.nullcontext() if wants_logs else stderr_held_back(),
        _hidden(_UNWANTED_BY_KERAS if with_keras else (*_UNWANTED_BY_KERAS, "keras")),
    ):
        if with_keras:
            import keras  # noqa: F401
        import tensorflow as tf

        tf.config.list_logical_devices()
    gc.freeze()
    if not wants_logs:
        tf.get_logger().setLevel("ERROR")


def thread_layout(cores: int) -> dict[str, str]:
    """Two cores do best running two operations at once. More must also share each operation."""
    return {"TF_NUM_INTRAOP_THREADS": "1", "TF_NUM_INTEROP_THREADS": "2"} if cores == 2 else {}


@contextlib.contextmanager
def _hidden(modules: Sequence[str]) -> Iterator[None]:
    """Within the block, importing any of these that is not loaded yet fails."""
    absent = [name for name in modules if name not in sys.modules]
    sys.modules.update(dict.fromkeys(absent))  # type: ignore[arg-type]
    try:
        yield
    finally:
        for name in absent:
            del sys.modules[name]
