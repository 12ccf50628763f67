"""Running a converted encoder on LiteRT, which starts without TensorFlow."""

import functools
import importlib.util
import threading
from typing import Any

import numpy as np

from gps_keras.utils.forking import PerProcess
from gps_keras.utils.quiet import stderr_held_back, warnings_ignored
from gps_keras.utils.system import available_cores

FROZEN_PRECISIONS = ("float32", "mixed_bfloat16", "int8")


def has_litert() -> bool:
    return importlib.util.find_spec("ai_edge_litert") is not None


class ConvertedEncoder:
    """Maps uint8 images to features, with a LiteRT model that takes one image at a time."""

    def __init__(self, content: bytes, threads: int = 0) -> None:
        self._running = PerProcess(functools.partial(_started, content, threads))
        self._running()

    def __call__(self, images: np.ndarray) -> np.ndarray:
        return np.concatenate([self._features(image) for image in images])

    def _features(self, image: np.ndarray) -> np.ndarray:
        lock, interpreter, pixels, features = self._running()
        with lock:
            interpreter.set_tensor(pixels, image[None])
            interpreter.invoke()
            return interpreter.get_tensor(features)


def _started(content: bytes, threads: int) -> tuple[Any, Any, int, int]:
    """An interpreter, with its lock and the places of its input and its output."""
    if has_litert():
        from ai_edge_litert.interpreter import Interpreter
    else:
        import tensorflow as tf

        Interpreter = tf.lite.Interpreter
    with warnings_ignored("tensorflow"), stderr_held_back():
        interpreter = Interpreter(model_content=content, num_threads=threads or available_cores())
        interpreter.allocate_tensors()
    [pixels], [features] = interpreter.get_input_details(), interpreter.get_output_details()
    return threading.Lock(), interpreter, pixels["index"], features["index"]
