"""What a run was computed on."""

import os
import platform
from typing import Any

import keras
import numpy as np
import tensorflow as tf

import gps_keras


def has_gpu() -> bool:
    return bool(tf.config.get_visible_devices("GPU"))


def describe_environment(learner: keras.Model) -> dict[str, Any]:
    """The `environment` of results.json."""
    xla = bool(learner.jit_compile)
    onednn = os.environ.get("TF_ENABLE_ONEDNN_OPTS", "").lower() in ("1", "true")
    if has_gpu():
        details = tf.config.experimental.get_device_details(tf.config.get_visible_devices("GPU")[0])
        device = f"GPU ({details.get('device_name', 'unknown')})"
    else:
        device = f"CPU ({platform.machine()}, {_cores()} cores)"
    return {
        "gps_keras": gps_keras.__version__,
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


def _cores() -> int | None:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
