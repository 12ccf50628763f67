"""What the commands share. Nothing here imports TensorFlow until it is asked to."""

import sys
from pathlib import Path

COMMANDS = {
    "learn": "Teach a model new images and corrections.",
    "edit": "Rename, join or remove a model's classes, or merge two models.",
    "serve": "Teach a model in a browser, and call it over HTTP.",
    "main": "Learn a data set task by task, and write a run folder.",
    "predict": "Label images with a model or a finished run.",
    "evaluate": "Score a model or a finished run on labelled images.",
    "export": "Write a model for TensorFlow, LiteRT, MediaPipe or ONNX.",
    "sweep": "Run a grid of runs, here or on a Ray cluster.",
    "report": "Make tables and figures from finished runs.",
}


def started_as_command() -> bool:
    """Whether this process is `gps-keras` or `python -m gps_keras.<command>`."""
    program = sys.argv[0] if sys.argv else ""
    if program != "-m":
        return Path(program).stem == "gps-keras"
    # While Python looks for the module, only the original arguments name it.
    module = sys.orig_argv[-len(sys.argv)].removeprefix("-m")
    return module in {f"gps_keras.{command}" for command in COMMANDS}
