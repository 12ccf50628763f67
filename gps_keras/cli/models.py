"""What the commands that take --model share."""

import contextlib
import dataclasses
from collections.abc import Callable
from pathlib import Path
from typing import TypeVar

from absl import flags

from gps_keras.classifier import folder
from gps_keras.classifier.image_classifier import ChangedFolderError, ImageClassifier
from gps_keras.classifier.shared import SharedFolder
from gps_keras.cli.flags import Flag, Flags, flag_values, flags_of
from gps_keras.cli.startup import lay_out_threads
from gps_keras.encoders.names import located
from gps_keras.experiments.runs.config import RunConfig
from gps_keras.methods.plugins import load_plugin
from gps_keras.methods.settings import MODEL_SETTINGS, Settings
from gps_keras.storage.places import holds_model, refuse_run
from gps_keras.utils.errors import InputError
from gps_keras.utils.system import absolute, expanded

Result = TypeVar("Result")

_HELP = {
    "method": "For a new model: slda_plus, slda, gps, gps_plus or another. Default: slda_plus.",
    "buffer": "For a replay method: its budget in full-size images. Default: 200.",
    "seed": "Decides the random features, or the weights and every draw. Default: 0.",
    "continue_from": "A run folder or another model, which a new model starts from.",
}


ANY_MODEL = Flag("A model folder, a run folder or a .keras file.")
MODEL_FOLDER = Flag("The model's folder.")


def model_flags(*names: str) -> Flags:
    """These flags of `main`, and --plugin."""
    return flags_of(RunConfig, [*names, "plugin"], **_HELP)


def page_path(flag: str | None) -> Path | None:
    page = expanded(flag) if flag else None
    if page and (page.suffix != ".html" or not page.absolute().parent.is_dir()):
        raise InputError(f"--report={page} must be an .html file in a folder that exists.")
    return page


def classes_in(place: Path) -> list[str]:
    return folder.manifest(place)["labels"] if holds_model(place) else []


def model_to_ask(values: flags.FlagValues) -> ImageClassifier:
    """--model, for a command that does not change it."""
    model = ImageClassifier.load(place := expanded(values.model), read_only=True)
    load_plugin(values.plugin)
    if holds_model(place):
        lay_out_threads(model.settings["method"])
    return model


def make_or_change(
    values: flags.FlagValues, through: str, change: Callable[[ImageClassifier], Result]
) -> tuple[ImageClassifier, Result]:
    """Stores what `change` makes of --model, which is made from the flags if it is missing."""
    refuse_run(place := expanded(values.model))
    folder.check_writable(place)
    load_plugin(values.plugin)
    # A first lesson that fails must leave no folder, so it takes no lock. If another process has
    # made the model in the meantime, that one gets the change.
    if not holds_model(place):
        result = change(model := _new_model(values))
        if not holds_model(place):
            with contextlib.suppress(ChangedFolderError):
                model._save(place, folder.Writer(through))
                return model, result
    with SharedFolder(place, through).changing() as model:
        return model, change(_fitting_the_flags(values, model))


def model_to_serve(values: flags.FlagValues) -> SharedFolder:
    """Loads the network now, and in this thread, so that no request waits for it."""
    load_plugin(values.plugin)
    place = absolute(values.model)
    is_new = not (values.read_only or holds_model(place))
    if is_new:
        make_or_change(values, "serve", lambda model: None)
    elif not values.read_only:
        folder.check_writable(place)
    model = (shared := SharedFolder(place, "serve")).current()
    (model if is_new else _fitting_the_flags(values, model)).warm_up()
    return shared


def _fitting_the_flags(values: flags.FlagValues, model: ImageClassifier) -> ImageClassifier:
    """A model that is stored already, unless the flags ask for another."""
    if values.continue_from:
        raise InputError(f"{values.model} holds a model already. Leave --continue_from out.")
    return require_same(values, model)


def _new_model(values: flags.FlagValues) -> ImageClassifier:
    if values.continue_from:
        return require_same(values, ImageClassifier.load(values.continue_from))
    model = ImageClassifier.of_settings(Settings(**flag_values(values, MODEL_SETTINGS)))
    lay_out_threads(model.settings["method"])
    return model


def require_same(values: flags.FlagValues, model: ImageClassifier) -> ImageClassifier:
    names = [name for name in MODEL_SETTINGS if values[name].present]
    given = dataclasses.replace(
        Settings(**flag_values(values, names)), encoder=located(values.encoder)
    )
    given.require_same(names, model.settings, "the model")
    lay_out_threads(model.settings["method"])
    return model
