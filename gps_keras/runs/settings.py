"""From flags to all that a learner is built from, with every default filled in."""

import dataclasses
import importlib.util
import math
from pathlib import Path
from typing import Any

import psutil

from gps_keras.learners.registry import Method, Recipe
from gps_keras.networks.encoder_names import (
    DEFAULT_FROZEN,
    EXTRA,
    FROM_SCRATCH,
    PATCHES,
    default_image_size,
    default_rate,
    is_pretrained,
)
from gps_keras.networks.interpreter import FROZEN_PRECISIONS
from gps_keras.runs import methods
from gps_keras.runs.config import PRECISIONS, RunConfig
from gps_keras.utils.errors import InputError

_CHOICES = ("method_args", "encoder", "encoder_scaling", "flip")
_FIXED_BY_EARLIER_RUN = ("method", "image_size", "buffer", "factor", "precision", *_CHOICES)
_DEFAULTED_BY_EARLIER_RUN = ("batch_size", "replay_batch_size", "learning_rate", "epochs")
MODEL_SETTINGS = (*_FIXED_BY_EARLIER_RUN, *_DEFAULTED_BY_EARLIER_RUN[:-1], "candidates", "seed")
"""The flags that a model folder is made with."""

_CANDIDATES_PER_REPLAYED = 5


@dataclasses.dataclass(frozen=True)
class Setup:
    """`classes` has every name by its label, those of the earlier model first."""

    config: RunConfig
    method: str
    recipe: Recipe
    batch_size: int
    learning_rate: float
    classes: list[str]
    earlier_model: Path | None


def completed(config: RunConfig) -> tuple[RunConfig, list[str]]:
    """Also returns the flags that were given and do not apply to the method."""
    name = config.method or methods.DEFAULT_METHOD
    method = methods.find_method(name, config.plugin)
    config, unused = _with_method_defaults(_with_encoder(config, method), method)
    if unused and method.frozen:
        raise InputError(
            f"{unused[0]} means nothing to {name}, which stores no image and trains no "
            "weight. Leave it out."
        )
    return dataclasses.replace(config, method=name), unused


def setup_of(
    config: RunConfig, size: int, classes: list[str], earlier: Path | None = None
) -> Setup:
    """For a `completed` config, and images of `size` pixels."""
    method = methods.find_method(str(config.method))
    recipe = Recipe(
        image_shape=(size, size, 3),
        classes=len(classes) or 2,
        buffer=(config.buffer or len(classes)) if method.has_memory else 0,
        factor=config.factor or 1,
        replay_batch_size=config.replay_batch_size or 0,
        seed=config.seed,
        candidates=config.candidates or 0,
    )
    if recipe.factor > size:
        raise InputError(
            f"--factor={recipe.factor} is larger than the images, which are {size} px. "
            "Lower it, or raise --image_size."
        )
    budget = recipe.buffer * math.prod(recipe.image_shape)
    if budget > psutil.virtual_memory().total:
        raise InputError(
            f"--buffer={recipe.buffer} is {budget / 1e9:,.0f} GB, more than this machine has. "
            "It counts images, not bytes."
        )
    return Setup(
        dataclasses.replace(config, buffer=recipe.buffer or None, image_size=size),
        str(config.method),
        recipe,
        config.batch_size or method.batch_size,
        config.learning_rate or method.learning_rate,
        classes,
        earlier,
    )


def inherited(config: RunConfig, earlier: dict[str, Any]) -> RunConfig:
    earlier = {"encoder": FROM_SCRATCH, "flip": True} | earlier
    for name in _FIXED_BY_EARLIER_RUN:
        applies = earlier.get(name) or name in _CHOICES
        if applies and getattr(config, name) not in (None, earlier.get(name)):
            raise InputError(
                f"--{name}={getattr(config, name)} differs from the model in --continue_from, "
                f"which has {earlier.get(name)}. Leave --{name} out."
            )
    names: tuple[str, ...] = _FIXED_BY_EARLIER_RUN + _DEFAULTED_BY_EARLIER_RUN
    if config.replay_batch_size is None:
        names += ("candidates",)
    settings: dict[str, Any] = {n: earlier.get(n) for n in names if getattr(config, n) is None}
    return dataclasses.replace(config, **settings)


def _with_encoder(config: RunConfig, method: Method) -> RunConfig:
    """Refuses an encoder that cannot work, before any image is decoded."""
    encoder = config.encoder or (DEFAULT_FROZEN if method.frozen else FROM_SCRATCH)
    if encoder == (FROM_SCRATCH if method.frozen else PATCHES):
        raise InputError(
            f"--encoder={encoder} does not suit this method. slda and slda_plus need {PATCHES} "
            f"or a pretrained network, and the others {FROM_SCRATCH} or a pretrained network."
        )
    if config.encoder_scaling and not is_pretrained(encoder):
        raise InputError("--encoder_scaling is for a pretrained --encoder. Leave it out.")
    # In training, a preset would infer and export in 16 bits too, and a file would keep its types.
    trained = PRECISIONS[: 1 if is_pretrained(encoder) else -1]
    if config.precision not in (None, *(able := FROZEN_PRECISIONS if method.frozen else trained)):
        raise InputError(
            f"--precision={config.precision} does not suit this method and encoder. "
            f"Use {' or '.join(able)}."
        )
    if is_pretrained(encoder) and not config.continue_from:
        if encoder.endswith(".keras") and not Path(encoder).is_file():
            raise InputError(f"--encoder={encoder} does not exist. Check the path.")
        if not encoder.endswith(".keras") and not importlib.util.find_spec("keras_hub"):
            raise InputError(f"--encoder={encoder} needs KerasHub. {EXTRA}")
    size = config.image_size or default_image_size(encoder)
    return dataclasses.replace(
        config, encoder=encoder, image_size=size, flip=config.flip is not False
    )


def _with_method_defaults(config: RunConfig, method: Method) -> tuple[RunConfig, list[str]]:
    rate = config.learning_rate
    if not rate and not method.frozen:
        rate = default_rate(config.encoder, method.learning_rate)
    replay = config.replay_batch_size or method.replay_batch_size or 0
    settings: dict[str, Any] = {
        "buffer": config.buffer,
        "factor": config.factor or methods.DEFAULT_FACTOR,
        "batch_size": config.batch_size or method.batch_size,
        "replay_batch_size": replay,
        "candidates": config.candidates or _CANDIDATES_PER_REPLAYED * replay,
        "epochs": config.epochs or method.epochs,
        "precision": config.precision or "float32",
        "learning_rate": rate,
        **methods.fixed_settings(method),
    }
    if settings["candidates"] and settings["candidates"] < replay:
        raise InputError(
            f"--candidates={config.candidates} is fewer than the {replay} images to replay. "
            "Raise it."
        )
    unused = [
        f"--{name}"
        for name, value in settings.items()
        if getattr(config, name) not in (None, value)
    ]
    return dataclasses.replace(config, **settings), unused
