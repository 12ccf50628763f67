"""What the commands that take --model share."""

from __future__ import annotations

import dataclasses
import sys
from collections.abc import Iterable
from pathlib import Path
from typing import TYPE_CHECKING

from absl import flags

from gps_keras.commands.running import define_run_flags
from gps_keras.commands.startup import start_tensorflow
from gps_keras.runs import methods
from gps_keras.runs.config import RunConfig
from gps_keras.runs.settings import MODEL_SETTINGS
from gps_keras.utils.deferred import need_tensorflow, start_tensorflow_by
from gps_keras.utils.errors import InputError
from gps_keras.utils.messages import as_flags
from gps_keras.utils.system import expanded
from gps_keras.utils.text import printable

if TYPE_CHECKING:
    from gps_keras.data.source import Sample
    from gps_keras.models.model import Model, Tell

_HELP = {
    "method": "For a new model: slda_plus, slda, gps, gps_plus or another. Default: slda_plus.",
    "buffer": "For a replay method: its budget in full-size images. Default: 200.",
    "seed": "Decides the random features, or the weights and every draw. Default: 0.",
    "continue_from": "A run folder or another model, which a new model starts from.",
}


class Notes:
    """Prints each note once, on stderr, so that stdout holds the result alone."""

    def __init__(self) -> None:
        self._said = {""}

    def __call__(self, note: str) -> None:
        if note not in self._said:
            self._said.add(note)
            print(printable(f"Note: {as_flags(note)}"), file=sys.stderr)


def define_flags(values: flags.FlagValues, *names: str) -> None:
    """Adds these flags of `main`, and --plugin. TensorFlow will start only if it is needed."""
    start_tensorflow_by(start_tensorflow)
    define_run_flags(values, {x.name for x in dataclasses.fields(RunConfig)} - {*names, "plugin"})
    for name in _HELP.keys() & names:
        values[name].help = _HELP[name]


def config_of(values: flags.FlagValues, *names: str) -> RunConfig:
    return RunConfig(**{name: getattr(values, name) for name in names})


def load_plugin(values: flags.FlagValues) -> None:
    if values.plugin:
        need_tensorflow()
        methods.load_plugin(values.plugin)


def page_path(flag: str | None) -> Path | None:
    page = expanded(flag) if flag else None
    if page and (page.suffix != ".html" or not page.absolute().parent.is_dir()):
        raise InputError(f"--report={page} must be an .html file in a folder that exists.")
    return page


def starting_model(
    values: flags.FlagValues, stored: Model | None, tell: Tell, first_images: Iterable[Sample] = ()
) -> Model:
    """The stored model, else that of --continue_from, else a new one. It must fit the flags."""
    from gps_keras.runs.datasets import with_absolute_paths
    from gps_keras.runs.loading import open_model
    from gps_keras.teaching.storing import model_config, new_model

    names = [name for name in MODEL_SETTINGS if values[name].present]
    config = config_of(values, *names, "plugin")
    if stored and values.continue_from:
        raise InputError(f"{values.model} holds a model already. Leave --continue_from out.")
    if not stored and not values.continue_from:
        return new_model(model_config(config), first_images)
    model, config = (
        stored or open_model(expanded(values.continue_from), tell),
        with_absolute_paths(config),
    )
    for name in names:
        if (given := getattr(config, name)) != (own := model.settings.get(name)):
            raise InputError(
                f"--{name}={given} differs from the model, which has {own}. Leave --{name} out, "
                "or make a new model."
            )
    return model
