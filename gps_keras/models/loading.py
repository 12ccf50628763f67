"""Opening a saved learner."""

from __future__ import annotations

import importlib.util
import re
import tempfile
import zipfile
from pathlib import Path
from typing import TYPE_CHECKING

from gps_keras.models.files import Stored
from gps_keras.networks.encoder_names import EXTRA
from gps_keras.utils.deferred import need_tensorflow
from gps_keras.utils.errors import InputError
from gps_keras.utils.text import reason

if TYPE_CHECKING:
    from gps_keras.learners.stream_model import StreamModel


def load_stored(stored: Stored, to_train: bool = False) -> StreamModel:
    need_tensorflow(to_train)
    with tempfile.TemporaryDirectory() as scratch:
        (file := Path(scratch, stored.name)).write_bytes(stored.read())
        return load_keras(file, stored.name)


def load_keras(path: Path, name: str | None = None) -> StreamModel:
    """Loads a `.keras` file in Keras's safe mode, which runs no stored code."""
    file = name or path
    if not zipfile.is_zipfile(path):
        raise InputError(f"{file} is damaged or is not a Keras model. Restore it from a copy.")
    with zipfile.ZipFile(path) as archive:
        needs_hub = "config.json" in archive.namelist() and b'"keras_hub.' in archive.read(
            "config.json"
        )
    if needs_hub and not importlib.util.find_spec("keras_hub"):
        raise InputError(f"{file} has a backbone from KerasHub. {EXTRA}")
    need_tensorflow()
    import keras

    import gps_keras.baselines  # noqa: F401 (Keras finds only imported classes)
    from gps_keras.learners import gps_plus, scr, slda_plus  # noqa: F401
    from gps_keras.learners.stream_model import StreamModel

    try:
        model = keras.saving.load_model(path, safe_mode=True)
    except (OSError, KeyError, TypeError, ValueError, zipfile.BadZipFile) as error:
        cause: BaseException = error
        while cause.__context__ and not isinstance(cause, InputError):
            cause = cause.__context__
        if missing := re.search(r"Could not locate class '(\w+)'", str(error)):
            raise InputError(
                f"{file} needs the class {missing[1]}. Give the --plugin that defines it."
            ) from error
        gist = reason(cause if isinstance(cause, InputError) else error)
        raise InputError(f"Cannot load {file}: {gist}.") from error
    if not isinstance(model, StreamModel):
        raise InputError(f"{file} is not a gps_keras learner. Give a run's model.keras.")
    return model
