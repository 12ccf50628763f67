"""Runs a module with TensorFlow set up as the commands set it up. Arguments: it, and its own."""

import runpy
import sys

from gps_keras.cli.startup import lay_out_threads, prepare_tensorflow

module = sys.argv.pop(1)
prepare_tensorflow()
lay_out_threads("slda" if "frozen" in module else "gps")
runpy.run_module(module, run_name="__main__")
