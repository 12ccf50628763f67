"""Runs a grid of data sets, methods, buffers, factors, seeds and other settings, here or on Ray.

Usage: python -m gps_keras.sweep --methods=gps,scr --seeds=0-9 [flags]

The same command skips the finished runs and resumes the others. The flags after --retries are
those of main, and go to every run.
"""

import contextlib
import os
import sys
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

from absl.flags import FlagValues

from gps_keras.classifier.image_classifier import ImageClassifier
from gps_keras.cli.flags import Flag, flag_values, flags_of, require_only_flags
from gps_keras.cli.running import run_command
from gps_keras.experiments.runs.config import RunConfig
from gps_keras.experiments.sweeps import console, grid, schedule
from gps_keras.experiments.sweeps.axes import Axes
from gps_keras.experiments.sweeps.checks import require_runnable
from gps_keras.experiments.sweeps.resources import Resources
from gps_keras.experiments.sweeps.run import SweepRun
from gps_keras.storage.places import holds_model
from gps_keras.storage.run_folder import read_results
from gps_keras.utils.log import as_log
from gps_keras.utils.signals import stopping
from gps_keras.utils.system import absolute, expanded

_AXES = {
    "datasets": "Names or paths, separated by commas. Default: demo.",
    "methods": "Such as gps,scr, or all for all built-in ones but the slda forms. Default: gps.",
    "buffers": "In images, such as 100,200, or for each class, such as 1/class,5/class. "
    "Default: 1/class.",
    "factors": "Such as 2,4,7. Default: 2.",
    "seeds": "Such as 0-9 or 0,1,2. Default: 0.",
}


_PASSED_ON = [x for x in RunConfig.names() if f"{x}s" not in _AXES and x != "output_dir"]
_FLAGS = {
    **{name: Flag(text, alias=name.removesuffix("s")) for name, text in _AXES.items()},
    "grid": Flag(
        "An axis over any other flag or a hyperparameter, such as learning_rate=0.1,0.03. "
        "Repeat it for more axes.",
        kind=list,
    ),
    "output_dir": Flag("Where the run folders go. Default: runs.", "runs"),
    "dry_run": Flag("Print the plan, and run nothing.", False),
    **flags_of(Resources),
    **flags_of(RunConfig, _PASSED_ON),
}


def main(argv: Sequence[str]) -> int:
    with as_log():
        return run_command(argv, __doc__, _FLAGS, _sweep)


def _sweep(values: FlagValues, arguments: list[str]) -> None:
    require_only_flags(arguments)
    axes = Axes(flag_values(values, _AXES), values.grid or ())
    shared = RunConfig(output_dir=values.output_dir, **flag_values(values, _PASSED_ON))
    resources = Resources(**flag_values(values, Resources.names()))
    with stopping(), _off_the_gpus():
        named, tried = dict[str, SweepRun](), set[Any]()
        for variant in axes.variants(shared):
            own = grid.make_runs(axes, variant, earlier := _earlier_settings(variant))
            require_runnable(own, earlier, tried)
            named |= {run.name: run for run in own}
    # Seed by seed, so that a sweep cut short still has every cell of a table.
    runs = sorted(
        named.values(), key=lambda run: (axes.seeds or [shared.seed]).index(run.config.seed)
    )
    root = expanded(values.output_dir)
    if values.dry_run:
        console.show_plan(runs, root)
    else:
        schedule.sweep(runs, root, resources)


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
