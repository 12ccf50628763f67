"""Reading model.json, which may be damaged or a stranger's."""

import contextlib
import functools
import json
import re
import zipfile
import zlib
from collections.abc import Callable, Iterator, Mapping
from pathlib import Path
from types import UnionType
from typing import Any

from gps_keras.classifier import files
from gps_keras.data.load import MAX_IMAGE_SIZE
from gps_keras.migrations.models import from_format_3
from gps_keras.storage.places import MANIFEST
from gps_keras.storage.run_folder import CHECKSUM, checksum
from gps_keras.utils.errors import InputError, ModelError, require_version
from gps_keras.utils.system import regular

FORMAT_VERSION = 4

Listed = Mapping[str, Any]
"""The content of model.json, or the part of it that describes one state of the model."""

# What a file that is not as this package writes it can raise.
_MALFORMED = ArithmeticError, AttributeError, EOFError, LookupError, RuntimeError, TypeError


def _from(low: float, high: float = 1e18, kind: Any = int | float) -> Callable[[Any], bool]:
    return lambda value: isinstance(value, kind) and low <= value <= high


_COUNT, _FILE = _from(1, 2**31, int), re.compile(files.NAME).fullmatch
_ENTRY = {"name": _FILE, "bytes": int, "crc32": int}
_ALWAYS = {
    "settings": {"method": str, "encoder": str, "bicubic": bool, "batch_size": _COUNT}
    | {"image_size": _from(1, MAX_IMAGE_SIZE, int)},
    "labels": [lambda name: name.encode()],
    "has_forgotten": bool,
    "revision": str,
}
_OF_THE_FOLDER = {
    "format_version": int,
    CHECKSUM: str,
    "earlier": [dict],
    "adds": [_FILE],
    "replaces": [_FILE],
    "receipts": [{"key": str, "request": str, "answer": dict}],
}
_IF_PRESENT = {
    "history": _ENTRY,
    "calibration": {"temperature": _from(1e-30), "threshold": _from(-1), "doubt": str}
    | {"score_weight": _from(0, 1)},
    "encoder": {
        "shrinkage": {"amount": _from(0), "few_images": _from(0), "part_sizes": [_COUNT]}
        | {"part_weights": [_from(1e-18)]},
        "calibration_size": _COUNT,
        "precision": str,
    },
}


def manifest(folder: Path, name: str = MANIFEST) -> Listed:
    file = folder / name
    with refusing_damage(file):
        return _parsed(regular(file).read_bytes(), file)


@functools.lru_cache(1)  # The server asks at each request.
def _parsed(text: bytes, file: Path) -> Listed:
    content = json.loads(text)
    require_version(file, version := content["format_version"], FORMAT_VERSION)
    found = checksum(content)
    if version < 4:
        content = from_format_3(content, file) | {CHECKSUM: found}
    elif content[CHECKSUM] != found:
        raise ValueError("it has changed")
    require_shape(content, _OF_THE_FOLDER)
    for state in (content, *content["earlier"]):
        shape = _ALWAYS | {key: each for key, each in _IF_PRESENT.items() if key in state}
        require_shape(state, shape | {"files": dict.fromkeys(state["files"], _ENTRY)})
    return content


@contextlib.contextmanager
def refusing_damage(file: Path) -> Iterator[None]:
    try:
        yield
    except InputError as error:
        raise ModelError(error.message) from None
    except (*_MALFORMED, ValueError, zipfile.BadZipFile, zlib.error) as error:
        raise ModelError(
            f"{file} is damaged, was edited or is not a model's. Restore it."
        ) from error


def state_in(listed: Listed) -> Listed:
    return {key: listed[key] for key in listed if key not in (*_OF_THE_FOLDER, "history")}


def names_in(listed: Listed) -> set[str]:
    """Of all the files that it accounts for."""
    entries = [*listed.get("files", {}).values(), *filter(None, [listed.get("history")])]
    return {entry["name"] for entry in entries}.union(*map(names_in, listed.get("earlier", ())))


def require_shape(value: Any, shape: Any) -> None:
    if not _fits(value, shape):
        raise ValueError("a value is of another kind")


def _fits(value: Any, shape: Any) -> bool:
    if isinstance(shape, dict):
        return all(_fits(value[key], each) for key, each in shape.items())
    if isinstance(shape, list):
        return isinstance(value, list) and all(_fits(each, shape[0]) for each in value)
    return isinstance(value, shape) if isinstance(shape, type | UnionType) else bool(shape(value))
