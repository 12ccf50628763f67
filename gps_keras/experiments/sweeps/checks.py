"""Refusing a grid in which some runs could only fail, before any of them starts."""

import contextlib
import dataclasses
from collections.abc import Mapping, Sequence
from typing import Any

from gps_keras.data.catalog import NAMED_SETS
from gps_keras.experiments.runs.config import RunConfig
from gps_keras.experiments.sweeps.run import SweepRun
from gps_keras.methods.settings import completed, recipe_of
from gps_keras.utils.errors import InputError

_SIDE_IF_UNKNOWN = 32


def require_runnable(runs: Sequence[SweepRun], earlier: Mapping[str, Any], tried: set[Any]) -> None:
    """Makes the checks of `main` that need no data. `earlier` is as in `make_runs`.

    `tried` gathers each method's hyperparameters, so that a large grid builds few learners.
    """
    for run in runs:
        if run.config.seed != runs[0].config.seed or run.has_results():
            continue
        try:
            given = run.config.inheriting(earlier) if earlier else run.config
            config, _ = completed(given, continues=bool(earlier))
            named = NAMED_SETS.get(config.dataset)
            if side := config.image_size or (named and named.benchmark.image_size):
                recipe_of(config, side)
            own = {(config.method, config.codec, x) for x in (config.method_args or {}).items()}
            if own - tried and not earlier:
                tried |= own
                _require_hyperparameters(config, side or _SIDE_IF_UNKNOWN)
        except InputError as error:
            template = "{run} cannot run. {cause} A run that needs other flags needs its own sweep."
            raise InputError.of(template, run=run.name, cause=error.message) from error


def _require_hyperparameters(config: RunConfig, side: int) -> None:
    """Only a built learner knows its hyperparameters, so this starts TensorFlow."""
    from gps_keras.methods.building import new_learner
    from gps_keras.methods.tuning import own_optimizer, with_hyperparameters

    learner = None
    # The classes and perhaps the size are made up, so a failure here says nothing of the run.
    with contextlib.suppress(Exception):
        plain = dataclasses.replace(config, method_args=None)
        learner = new_learner(plain, recipe_of(plain, side, classes=10), [])
    if learner:
        with_hyperparameters(learner, own_optimizer(learner), config.method_args or {})
