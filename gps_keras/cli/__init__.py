"""What the commands share."""

import os

# BLAS's threads would spin after each call, for longer than a lesson takes. It reads this as NumPy
# is imported, which is after this in `gps-keras` and in `serve`.
os.environ.setdefault("OPENBLAS_THREAD_TIMEOUT", "16")

COMMANDS = {
    "learn": "Teach a model new images and corrections.",
    "suggest": "Name the unlabelled images that are most worth labelling.",
    "edit": "Rename, join or remove a model's classes, merge two models, or undo.",
    "info": "Show a model's settings, classes, estimate and history.",
    "serve": "Teach a model in a browser, and call it over HTTP.",
    "main": "Learn a data set task by task, and write a run folder.",
    "predict": "Label images with a model or a finished run.",
    "evaluate": "Score a model or a finished run on labelled images.",
    "export": "Write a model for TensorFlow, LiteRT, MediaPipe or ONNX.",
    "sweep": "Run a grid of runs, here or on a Ray cluster.",
    "report": "Make tables and figures from finished runs.",
}
