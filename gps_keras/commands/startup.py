"""Starting TensorFlow for a command: tuned, and without its start-up noise."""

import contextlib
import os
import sys
import tempfile
from collections.abc import Iterator

_ENVIRONMENT = {
    # Off by default on AMD processors, where it still speeds the step up.
    "TF_ENABLE_ONEDNN_OPTS": "1",
    "TF_FORCE_GPU_ALLOW_GROWTH": "true",
    "TF_CPP_MIN_LOG_LEVEL": "3",
}


def start_tensorflow() -> None:
    """Imports TensorFlow and Keras. A variable that the user has set keeps its value."""
    if "keras" in sys.modules:
        return
    wants_logs = os.environ.get("TF_CPP_MIN_LOG_LEVEL") == "0"
    for name, value in _ENVIRONMENT.items():
        os.environ.setdefault(name, value)
    os.environ["KERAS_BACKEND"] = "tensorflow"
    with contextlib.nullcontext() if wants_logs else _stderr_held_back():
        import keras  # noqa: F401
        import tensorflow as tf

        tf.config.list_logical_devices()
    if not wants_logs:
        tf.get_logger().setLevel("ERROR")


@contextlib.contextmanager
def _stderr_held_back() -> Iterator[None]:
    """Shows what the block wrote to stderr only if it fails. Some lines ignore the log level."""
    sys.stderr.flush()
    original = os.dup(2)
    with tempfile.TemporaryFile() as held:
        os.dup2(held.fileno(), 2)
        try:
            yield
        except Exception:
            held.seek(0)
            os.write(original, held.read())
            raise
        finally:
            sys.stderr.flush()
            os.dup2(original, 2)
            os.close(original)
