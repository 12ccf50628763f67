"""Running a converted encoder on LiteRT, which starts without TensorFlow."""

import importlib.util
import threading
import warnings
from typing import Any

import numpy as np

from gps_keras.utils.deferred import need_tensorflow
from gps_keras.utils.quiet import stderr_held_back
from gps_keras.utils.system import available_cores

FROZEN_PRECISIONS = ("float32", "mixed_bfloat16", "int8")


def has_litert() -> bool:
    return importlib.util.find_spec("ai_edge_litert") is not None


class ConvertedEncoder:
    """Maps uint8 images to features, with a LiteRT model that takes one image at a time."""

    def __init__(self, content: bytes, threads: int = 0) -> None:
        if has_litert():
            from ai_edge_litert.interpreter import Interpreter
        else:
            need_tensorflow()
            import tensorflow as tf

            Interpreter = tf.lite.Interpreter
        with warnings.catch_warnings(action="ignore", category=UserWarning), stderr_held_back():
            self._interpreter: Any = Interpreter(
                model_content=content, num_threads=threads or available_cores()
            )
            self._interpreter.allocate_tensors()
        [self._input], [self._output] = (
            self._interpreter.get_input_details(),
            self._interpreter.get_output_details(),
        )
        self._lock = threading.Lock()

    def __call__(self, images: np.ndarray) -> np.ndarray:
        return np.concatenate([self._features(image) for image in images])

    def _features(self, image: np.ndarray) -> np.ndarray:
        with self._lock:
            self._interpreter.set_tensor(self._input["index"], image[None])
            self._interpreter.invoke()
            return self._interpreter.get_tensor(self._output["index"])
