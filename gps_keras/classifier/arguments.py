"""From the arguments of `ImageClassifier` to checked settings."""

import contextlib
import dataclasses
import os
import tempfile
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any, Literal, TypedDict

import numpy as np

from gps_keras.classifier.given import PathLike
from gps_keras.data.reading import Reading
from gps_keras.encoders.names import located
from gps_keras.methods.settings import Settings, completed, recipe_of
from gps_keras.methods.table import find_method
from gps_keras.utils.errors import InputError

DEFAULT_MODEL_METHOD = "slda_plus"
_DEFAULT_BUFFER = 200
_PATCH_BANK_SIZE = 32


class ReadingArguments(TypedDict, total=False):
    """The fields of `Reading`."""

    data_dir: PathLike | None
    class_list: PathLike | None
    class_folders: Literal["top", "innermost"] | None
    label_column: str | None
    image_column: str | None
    group_folders: bool
    skip_unreadable: bool


def reading_of(arguments: Mapping[str, Any]) -> Reading:
    if unknown := set(arguments).difference(Reading.names()):
        raise InputError(f"There is no argument {min(unknown)}. Use {', '.join(Reading.names())}.")
    paths = {n: os.fspath(x) for n, x in arguments.items() if isinstance(x, os.PathLike)}
    plain: dict[str, Any] = {**arguments, **paths}
    return Reading(**plain)


def hyperparameters(arguments: Mapping[str, object]) -> dict[str, float]:
    for name, value in arguments.items():
        if not isinstance(value, bool | int | float | np.number):
            raise InputError(f"{name} must be a number, True or False, but is {value!r}.")
    return {name: np.asarray(value).item() for name, value in arguments.items()}


def model_settings(given: Settings) -> Settings:
    """With a model's defaults. A replay method's image size stays open until its first lesson."""
    name = given.method or DEFAULT_MODEL_METHOD
    if (method := find_method(name)).epochs:
        raise InputError(f"{name} needs all its images at once, so it cannot go on learning.")
    buffer = given.buffer or (_DEFAULT_BUFFER if method.has_memory else None)
    settings, unused = completed(
        dataclasses.replace(given, method=name, buffer=buffer, encoder=located(given.encoder))
    )
    if unused:
        template = "{unused} does not apply to {name}. Leave it out."
        raise InputError.of(template, unused=unused[0], name=name)
    if size := settings.image_size or (_PATCH_BANK_SIZE if method.frozen else None):
        recipe_of(settings, size)  # It refuses what does not fit that size.
    return dataclasses.replace(settings, image_size=size)


@contextlib.contextmanager
def encoder_name(encoder: Any) -> Iterator[str | None]:
    """A Keras model goes through a file, so it is read as one is, and is known to be storable."""
    if encoder is None or isinstance(encoder, str | os.PathLike):
        yield None if encoder is None else os.fspath(encoder)
    elif hasattr(encoder, "save"):
        with tempfile.TemporaryDirectory() as scratch:
            encoder.save(file := Path(scratch, "encoder.keras"))
            yield str(file)
    else:
        raise InputError(f"encoder must be a name, a file or a Keras model, but is {encoder!r}.")
