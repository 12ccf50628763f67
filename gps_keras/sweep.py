"""Runs a grid of data sets, methods, buffers, factors and seeds, here or on a Ray cluster.

Usage: python -m gps_keras.sweep --methods=gps,scr --seeds=0-9 [flags]

The same command skips the finished runs and resumes the others. The flags after --retries are
those of main, and go to every run.
"""

import contextlib
import os
import sys
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any

from absl import flags

from gps_keras.classifier.image_classifier import ImageClassifier
from gps_keras.cli.running import define_flags, flag_values, require_only_flags, run_command
from gps_keras.experiments.runs.config import RunConfig
from gps_keras.experiments.sweeps import console, grid, schedule
from gps_keras.experiments.sweeps.axes import parse_axes
from gps_keras.experiments.sweeps.resources import Resources
from gps_keras.storage.places import holds_model
from gps_keras.storage.run_folder import read_results
from gps_keras.utils.system import absolute, expanded

_AXES = {
    "dataset": "Names or paths, separated by commas. Default: demo.",
    "method": "Such as gps,scr, or all for all built-in ones but the slda forms. Default: gps.",
    "buffer": "In images, such as 100,200, or for each class, such as 1/class,5/class. "
    "Default: 1/class.",
    "factor": "Such as 2,4,7. Default: 2.",
    "seed": "Such as 0-9 or 0,1,2. Default: 0.",
}
_OPTIONS: Sequence[tuple[Callable[..., Any], str, object, str]] = (
    (flags.DEFINE_string, "output_dir", "runs", "Where the run folders go. Default: runs."),
    (flags.DEFINE_boolean, "dry_run", False, "Print the plan, and run nothing."),
    (flags.DEFINE_integer, "workers", None, "Runs at a time. Default: as many as fit."),
    (flags.DEFINE_integer, "cpus_per_run", None, "Threads. Default: cores / workers; 1 on Ray."),
    (flags.DEFINE_float, "gpus_per_run", None, "From 0 to 1. Default: 1 if there are GPUs."),
    (flags.DEFINE_string, "ray_address", None, "HOST:PORT of a Ray cluster's head, or auto."),
    (flags.DEFINE_integer, "retries", 2, "Further attempts at a crashed or lost run. Default: 2."),
)


def main(argv: Sequence[str]) -> int:
    values = flags.FlagValues()
    for name, text in _AXES.items():
        flags.DEFINE_string(f"{name}s", None, text, flag_values=values)
        flags.DEFINE_alias(name, f"{name}s", flag_values=values)
    for define, name, default, text in _OPTIONS:
        define(name, default, text, flag_values=values)
    define_flags(values, passed_on := [name for name in RunConfig.names() if name not in values])

    def body(arguments: list[str]) -> None:
        require_only_flags(arguments)
        axes = parse_axes(**{f"{name}s": values[name].value for name in _AXES})
        shared = RunConfig(output_dir=values.output_dir, **flag_values(values, passed_on))
        resources = Resources(
            values.workers,
            values.cpus_per_run,
            values.gpus_per_run,
            values.ray_address,
            values.retries,
        )

        with _off_the_gpus():
            runs = grid.make_runs(axes, shared, _earlier_settings(shared))
        root = expanded(values.output_dir)
        if values.dry_run:
            console.show_plan(runs, root)
        else:
            schedule.sweep(runs, root, resources)

    return run_command(argv, __doc__, values, body)


def _earlier_settings(shared: RunConfig) -> Mapping[str, Any]:
    if not shared.continue_from:
        return {}
    place = absolute(shared.continue_from)
    return (
        ImageClassifier.load(place).settings
        if holds_model(place)
        else read_results(place)["config"]
    )


@contextlib.contextmanager
def _off_the_gpus() -> Iterator[None]:
    """A plug-in or a data set may need TensorFlow here too, but the GPUs are the runs'."""
    environment = dict(os.environ)
    os.environ["CUDA_VISIBLE_DEVICES"] = ""
    try:
        yield
    finally:
        os.environ.clear()
        os.environ.update(environment)


if __name__ == "__main__":
    sys.exit(main(sys.argv))
