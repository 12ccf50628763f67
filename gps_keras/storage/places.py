"""What a path holds: a model's folder, a run's, or a learner's `.keras` file."""

import os
from pathlib import Path

from gps_keras.storage import run_folder
from gps_keras.utils.errors import InputError, ModelError

MANIFEST = "model.json"


def holds_model(place: Path) -> bool:
    return os.path.isfile(place / MANIFEST)  # noqa: PTH113 (False where it may not be read)


def require_model_folder(place: Path) -> None:
    if not holds_model(place):
        refuse_run(place)
        raise ModelError(f"There is no model in {place}. `gps-keras learn` makes one.")


def refuse_run(place: Path) -> None:
    entries = run_folder.IDENTITY, run_folder.RESULTS
    if place.suffix == ".keras" or any((place / name).exists() for name in entries):
        raise InputError(
            f"{place} is a run's, and a run is never changed. Make a model of it in a new folder "
            f"with `gps-keras learn --model=NEW --continue_from={place}`."
        )
