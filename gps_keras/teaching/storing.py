"""Making a model, and changing a stored one without losing another process's work."""

import dataclasses
from collections.abc import Callable, Iterable
from pathlib import Path

from gps_keras.data.cache.decoding import guess_size
from gps_keras.data.source import Sample
from gps_keras.models import folder
from gps_keras.models.frozen import FrozenModel
from gps_keras.models.model import Model
from gps_keras.models.record import Record
from gps_keras.runs.config import RunConfig
from gps_keras.runs.datasets import with_absolute_paths
from gps_keras.runs.folder import IDENTITY, RESULTS
from gps_keras.runs.loading import model_of
from gps_keras.runs.methods import find_method
from gps_keras.runs.settings import completed, setup_of
from gps_keras.utils.deferred import need_tensorflow
from gps_keras.utils.errors import InputError

DEFAULT_METHOD = "slda_plus"
_DEFAULT_BUFFER = 200
_PATCH_BANK_SIZE = 32


def model_config(config: RunConfig) -> RunConfig:
    """With a model's defaults. A replay method's image size stays open until its first lesson."""
    name = config.method or DEFAULT_METHOD
    if config.plugin:
        need_tensorflow()
    method = find_method(name, config.plugin)
    if method.epochs:
        raise InputError(f"{name} needs all its images at once, so it cannot go on learning.")
    buffer = config.buffer or (_DEFAULT_BUFFER if method.has_memory else None)
    config, unused = completed(
        with_absolute_paths(dataclasses.replace(config, method=name, buffer=buffer))
    )
    if unused:
        raise InputError(f"{unused[0]} does not apply to {name}. Leave it out.")
    size = config.image_size or (_PATCH_BANK_SIZE if method.frozen else None)
    return dataclasses.replace(config, image_size=size)


def new_model(config: RunConfig, first_images: Iterable[Sample] = ()) -> Model:
    """An empty model for the result of `model_config`."""
    setup = setup_of(config, config.image_size or guess_size(first_images), [])
    need_tensorflow(not find_method(setup.method).frozen and config.xla != "on")
    from gps_keras.runs.building import build_learner

    model = model_of(build_learner(setup), dataclasses.asdict(config), Record.of_hashes())
    if isinstance(model, FrozenModel):
        model.encoder.convert()
    return model


def require_model_folder(place: Path) -> None:
    if not folder.holds_model(place):
        _refuse_run(place)
        raise InputError(f"There is no model in {place}. `gps-keras learn` makes one.")


def update(place: Path, change: Callable[[Model | None], Model]) -> Model:
    """Stores what `change` makes of the model in `place`, which it gets as None if there is none.

    It is called again, with the other's model, if another process has made one in the meantime.
    """
    _refuse_run(place)
    folder.check_writable(place)
    # A first lesson that fails must not leave a folder, so it takes no lock.
    made = None if folder.holds_model(place) else change(None)
    with folder.locked(place):
        stored = folder.read(place)[0] if folder.holds_model(place) or not made else None
        model = change(stored) if stored or not made else made
        if model is not stored:
            folder.write(place, model)
    return model


def _refuse_run(place: Path) -> None:
    if place.suffix == ".keras" or any((place / name).exists() for name in (IDENTITY, RESULTS)):
        raise InputError(
            f"{place} is a run's, and a run is never changed. Make a model of it in a new folder "
            f"with `gps-keras learn --model=NEW --continue_from={place}`."
        )
