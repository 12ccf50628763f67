"""Opening a saved learner."""

import importlib.util
import re
import zipfile
from pathlib import Path

import keras

import gps_keras.baselines  # noqa: F401 (Keras finds only imported classes)
from gps_keras.learners import gps_plus, scr, slda_plus  # noqa: F401
from gps_keras.learners.learner import Learner
from gps_keras.networks.encoder_names import EXTRA
from gps_keras.utils.errors import InputError


def load_learner(file: Path) -> Learner:
    """Loads a `.keras` file in Keras's safe mode, which runs no stored code."""
    if not zipfile.is_zipfile(file):
        raise InputError(f"{file} is damaged or is not a Keras model. Restore it from a copy.")
    with zipfile.ZipFile(file) as archive:
        needs_hub = "config.json" in archive.namelist() and b'"keras_hub.' in archive.read(
            "config.json"
        )
    if needs_hub and not importlib.util.find_spec("keras_hub"):
        raise InputError(f"{file} has a backbone from KerasHub. {EXTRA}")
    try:
        model = keras.saving.load_model(file, safe_mode=True)
    except (OSError, KeyError, TypeError, ValueError, zipfile.BadZipFile) as error:
        cause: BaseException = error
        while cause.__context__ and not isinstance(cause, InputError):
            cause = cause.__context__
        if missing := re.search(r"Could not locate class '(\w+)'", str(error)):
            raise InputError(
                f"{file} needs the class {missing[1]}. Give the --plugin that defines it."
            ) from error
        gist = str(cause if isinstance(cause, InputError) else error).strip().splitlines()[0]
        raise InputError(f"Cannot load {file}: {gist[:200]}") from error
    if not isinstance(model, Learner):
        raise InputError(f"{file} is not a gps_keras learner. Give a run's model.keras.")
    return model
