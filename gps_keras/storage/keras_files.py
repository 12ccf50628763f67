"""Opening a saved learner that may be a stranger's, and saving one repeatably."""

from __future__ import annotations

import importlib.util
import io
import json
import re
import zipfile
import zlib
from pathlib import Path
from typing import TYPE_CHECKING, Any

from gps_keras.encoders.names import EXTRA
from gps_keras.utils.errors import InputError, ModelError
from gps_keras.utils.forking import require_own_tensorflow
from gps_keras.utils.system import regular
from gps_keras.utils.text import reason

if TYPE_CHECKING:
    from gps_keras.core.stream_model import StreamModel

# Keras's safe mode runs no stored code, but would call Keras's own, such as a download.
_OF_A_NETWORK = re.compile(
    r"keras\.(\w+$|(src\.)?(activations|constraints|dtype_policies|initializers|layers|losses"
    r"|metrics|ops|optimizers|quantizers|regularizers)\.|src\.(applications|backend|models)\..*\.[A-Z])"
)
_READS_FILES = re.compile("Tokenizer|Preprocessor$|Lookup$|TextVectorization")


def load_keras(path: Path, name: str | None = None) -> StreamModel:
    """Loads a `.keras` file that holds a network and nothing else."""
    file, parts = name or path, _parts(path, name or str(path))
    needs_hub = any(str(part.get("module")).startswith("keras_hub.") for part in parts)
    if needs_hub and not importlib.util.find_spec("keras_hub"):
        raise ModelError(f"{file} has a backbone from KerasHub. {EXTRA}")
    require_own_tensorflow()
    import keras

    from gps_keras.core.stream_model import StreamModel

    try:
        model = keras.saving.load_model(path, safe_mode=True)
    except Exception as error:  # Each layer raises its own kinds.
        for part in parts:
            is_keras_own = str(part.get("module") or "").startswith("keras")
            if not is_keras_own and not keras.saving.get_registered_object(part["registered_name"]):
                template = "{file} needs the class {name}. Give the {--plugin} that defines it."
                raise ModelError.of(template, file=file, name=part["class_name"]) from error
        cause: BaseException = error
        while cause.__context__ and not isinstance(cause, InputError):
            cause = cause.__context__
        gist = reason(cause if isinstance(cause, InputError) else error)
        raise ModelError(f"Cannot load {file}: {gist}.") from error
    if not isinstance(model, StreamModel):
        raise ModelError(f"{file} is not a gps_keras learner. Give a run's model.keras.")
    return model


def repeatable(content: bytes) -> bytes:
    """A `.keras` file without the time, the device and the addresses of its saving."""
    numbers: dict[bytes, int] = {}
    out = io.BytesIO()
    with zipfile.ZipFile(io.BytesIO(content)) as old, zipfile.ZipFile(out, "w") as new:
        for name in old.namelist():
            part = old.read(name)
            if name.endswith(".json"):
                part = re.sub(rb', "date_saved": "[^"]*"', b"", part)
                part = part.replace(b'"jit_compile": true', b'"jit_compile": false')
                part = re.sub(
                    rb'(?<=[^\\]"shared_object_id": )\d+',
                    lambda found: b"%d" % numbers.setdefault(found[0], len(numbers) + 1),
                    part,
                )
            new.writestr(zipfile.ZipInfo(name), part)
    return out.getvalue()


def _foreign(part: dict[str, Any]) -> str | None:
    """What this object would fetch or call that is no part of a network."""
    module, own = str(part.get("module")), part.get("config")
    name = str(own if part["class_name"] == "function" else part["class_name"])
    if module.partition(".")[0] == "keras" and not _OF_A_NETWORK.match(f"{module}.{name}"):
        return f"{module}.{name}"
    return name if _READS_FILES.search(f"{part.get('registered_name')} {name}") else None


def _parts(path: Path, name: str) -> list[dict[str, Any]]:
    """The config of each object in the file that has a class of its own, the outermost first."""
    found, foreign = [], []

    def collect(config: dict[str, Any]) -> dict[str, Any]:
        if config.get("registered_name") and "class_name" in config:
            found.append(config)
        if "class_name" in config and (what := _foreign(config)):
            foreign.append(what)
        return config

    try:
        with zipfile.ZipFile(regular(path)) as archive:
            json.loads(archive.read("config.json"), object_hook=collect)
            # Keras may read the weights in place, which skips their checksum.
            if entry := archive.testzip():
                raise zipfile.BadZipFile(entry)
    except (EOFError, KeyError, RuntimeError, ValueError, zipfile.BadZipFile, zlib.error) as error:
        raise ModelError(
            f"{name} is damaged or is not a Keras model. Restore it from a copy."
        ) from error
    if foreign:
        raise ModelError(f"{name} would call {foreign[0]}, which is no part of an image network.")
    return found[::-1]
