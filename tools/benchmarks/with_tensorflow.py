"""Runs a module with TensorFlow set up as the commands set it up. Arguments: it, and its own."""

import importlib
import runpy
import sys

module = sys.argv[1]
# Under this name, importing the package waits for `start_tensorflow`.
sys.argv[:2] = ["gps-keras"]

from gps_keras.commands.startup import start_tensorflow  # noqa: E402

start_tensorflow(to_train="frozen" not in module)
importlib.import_module("gps_keras._public")  # Registers the methods.
runpy.run_module(module, run_name="__main__")
