"""What a learner is made with, and each method's defaults for it."""

import dataclasses
import importlib.util
import math
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any, TypeVar

import psutil

from gps_keras.core.recipe import Recipe
from gps_keras.encoders.interpreter import FROZEN_PRECISIONS
from gps_keras.encoders.names import (
    DEFAULT_FROZEN,
    EXTRA,
    FROM_SCRATCH,
    PATCHES,
    SCALINGS,
    default_image_size,
    default_rate,
    is_pretrained,
)
from gps_keras.methods.table import BUILT_IN, DEFAULT_METHOD, Method, find_method, usual_storage
from gps_keras.utils.errors import InputError
from gps_keras.utils.hyperparameters import format_method_args, parse_method_args
from gps_keras.utils.messages import argument
from gps_keras.utils.options import Options, option

PRECISIONS = ("float32", "mixed_float16", "mixed_bfloat16", "int8")
DEFAULT_FACTOR = 2

CANDIDATES_PER_REPLAYED = 5


@dataclasses.dataclass(frozen=True, kw_only=True)
class Settings(Options):
    """None stands for a default that depends on the data, the method or an earlier run."""

    method: str | None = option(f"One of {', '.join(BUILT_IN)}. Default: gps.")
    method_args: Mapping[str, Any] | None = option(
        "The method's own hyperparameters, as name=value,..."
    )
    encoder: str | None = option(
        "resnet18 (from scratch), dinov2_small, dinov2_base, resnet18_imagenet, a KerasHub preset, "
        "a .keras file, or patches. Default: resnet18, or dinov2_small for slda and slda_plus."
    )
    encoder_scaling: str | None = option(
        f"The pixel values that --encoder takes, if it does not say: {', '.join(SCALINGS)}."
    )
    flip: bool | None = option(
        "Use mirror images, so that left and right count as alike. Default: on, but for gps_plus "
        "and patches only on the named sets."
    )
    image_size: int | None = option(
        "Stretch images to this side. Default: 224 for a pretrained --encoder, else the data's."
    )
    precision: str | None = option(
        "What the encoder computes in: float32, mixed_bfloat16, mixed_float16 for resnet18, or "
        "int8 for a frozen encoder. Default: float32.",
        choices=PRECISIONS,
    )
    buffer: int | None = option(
        "K, the replay buffer's size in full-size images. Default: one per class."
    )
    factor: int | None = option("f, by which each side of a stored image is shrunk. Default: 2.")
    codec: str | None = option(
        "What the buffer stores: gps (a random pixel of each cell), mean, middle or dct. It makes "
        "any replay method shrink by --factor. Default: the method's own.",
        choices=("gps", "mean", "middle", "dct"),
    )
    replay: str | None = option(
        "How thumbnails are replayed: as mosaics, or singly and enlarged. Default: mosaics.",
        choices=("mosaics", "enlarged"),
    )
    enlarge: str | None = option(
        "How a thumbnail is enlarged, for the class means and for replay: repeat or bilinear. "
        "Default: repeat.",
        choices=("repeat", "bilinear"),
    )
    batch_size: int | None = option(
        "Stream images per step. Default: 10; 64 for slda and slda_plus, and 128 for iid."
    )
    replay_batch_size: int | None = option(
        "The most replay images in a step. Default: the method's own, 100 for gps."
    )
    candidates: int | None = option(
        "For mir and dvc: images to choose the replay from. Default: 5 x the replay."
    )
    epochs: int | None = option("For iid: passes over the pooled data. Default: 50.")
    learning_rate: float | None = option(
        "The optimiser's rate. Default: 0.1; 0.03 for derpp, and 0.002 for gps_plus. A pretrained "
        "--encoder has no default."
    )
    seed: int = option(
        "Decides class order, stream order, weights and every draw. Default: 0.",
        default=0,
        minimum=0,
    )

    def __post_init__(self) -> None:
        if self.buffer == 0:
            raise InputError.of(
                "{--buffer}=0 is too small for one mosaic or exemplar. Use 1 or more."
            )
        super().__post_init__()
        if self.learning_rate is not None and not 0 < self.learning_rate < math.inf:
            template = "{--learning_rate} must be above 0, but is {rate}."
            raise InputError.of(template, rate=self.learning_rate)
        # A flag and a stored file have them as text.
        given = self.method_args
        values = parse_method_args(given) if isinstance(given, str) else given
        object.__setattr__(self, "method_args", values or None)

    def as_stored(self) -> dict[str, Any]:
        """Each setting as its flag and the stored files have it."""
        values = {name: getattr(self, name) for name in self.names()}
        return values | {"method_args": format_method_args(self.method_args)}

    def fixed(self, method: Method) -> dict[str, Any]:
        """The settings that do not apply to `method`, each with the value that a run records."""
        usual = usual_storage(self.method)
        shrinks = method.has_memory and (method.shrinks or self.codec)
        has_thumbnails = shrinks and (self.codec or usual.get("codec")) != "dct"
        fixed = {
            "buffer": (not method.has_memory, None),
            "factor": (not shrinks, 1),
            "codec": (not method.has_memory, None),
            "replay": (not has_thumbnails, None),
            "enlarge": (not has_thumbnails, None),
            "replay_batch_size": (not method.has_memory, None),
            "candidates": (not (method.has_memory and method.selects), None),
            "learning_rate": (method.frozen, None),
            "epochs": (not method.epochs, None),
        }
        # A mosaic has no logits of its own.
        always = {"replay": "enlarged"} if usual.get("replay") == "enlarged" else {}
        return always | {name: value for name, (is_fixed, value) in fixed.items() if is_fixed}

    def defaults(self, method: Method) -> dict[str, Any]:
        """Those that depend on no data, and on no other default."""
        own = ("batch_size", "replay_batch_size", "epochs")
        usual = {"factor": DEFAULT_FACTOR, "precision": "float32"} | usual_storage(self.method)
        return usual | {name: getattr(method, name) for name in own}

    def require_same(self, names: Iterable[str], stored: Mapping[str, Any], whose: str) -> None:
        """Refuses any of these settings that is given, and is not that of a stored model."""
        given = self.as_stored()
        known = {name: value for name, value in stored.items() if value is not None}
        stored = usual_storage(stored.get("method")) | known
        for name in names:
            if given[name] not in (None, stored.get(name)):
                raise InputError.of(
                    "{name}={given} differs from {whose}, which has {own}. "
                    "Leave {name} out, or make a new model.",
                    name=argument(name),
                    given=given[name],
                    whose=whose,
                    own=stored.get(name),
                )


MODEL_SETTINGS = [name for name in Settings.names() if name != "epochs"]
"""Those that a model folder is made with."""

Kind = TypeVar("Kind", bound=Settings)


def completed(config: Kind, continues: bool = False) -> tuple[Kind, list[str]]:
    """Fills the defaults in. Also names the settings that were given and do not apply.

    `continues` says that an earlier model has the encoder already.
    """
    name = config.method or DEFAULT_METHOD
    method = find_method(name)
    encoder = config.encoder or (DEFAULT_FROZEN if method.frozen else FROM_SCRATCH)
    _require_suitable(config, method, encoder)
    if is_pretrained(encoder) and not continues:
        _require_available(encoder)
    size = config.image_size or (None if continues else default_image_size(encoder))
    config = dataclasses.replace(config, method=name, encoder=encoder, image_size=size)
    config = dataclasses.replace(config, flip=_flips(config))
    config, unused = _with_method_defaults(config, method)
    if unused and method.frozen:
        template = (
            "{unused} means nothing to {name}, which stores no image and trains no weight. "
            "Leave it out."
        )
        raise InputError.of(template, unused=unused[0], name=name)
    return config, unused


def _flips(config: Settings) -> bool:
    """With the default outside the named sets. A frozen network ignores it without `mirror`."""
    if config.flip is not None:
        return config.flip
    is_asked = bool((config.method_args or {}).get("mirror"))
    return is_asked or (find_method(str(config.method)).flips and config.encoder != PATCHES)


def recipe_of(config: Settings, size: int, classes: int = 0) -> Recipe:
    """For `completed` settings, images of `size` pixels, and the classes that are known."""
    method = find_method(str(config.method))
    recipe = Recipe(
        image_shape=(size, size, 3),
        classes=classes or 2,
        buffer=(config.buffer or classes) if method.has_memory else 0,
        factor=config.factor or 1,
        replay_batch_size=config.replay_batch_size or 0,
        seed=config.seed,
        candidates=config.candidates or 0,
    )
    if recipe.factor > size:
        raise InputError.of(
            "{--factor}={factor} is larger than the images, which are {size} px. "
            "Lower it, or raise {--image_size}.",
            factor=recipe.factor,
            size=size,
        )
    budget = recipe.buffer * math.prod(recipe.image_shape)
    if budget > psutil.virtual_memory().total:
        raise InputError.of(
            "{--buffer}={images} is {size:,.0f} GB, more than this machine has. "
            "It counts images, not bytes.",
            images=recipe.buffer,
            size=budget / 1e9,
        )
    return recipe


def _require_suitable(config: Settings, method: Method, encoder: str) -> None:
    if encoder == (FROM_SCRATCH if method.frozen else PATCHES):
        raise InputError.of(
            "{--encoder}={name} does not suit this method. slda and slda_plus need {patches} "
            "or a pretrained network, and the others {resnet} or a pretrained network.",
            name=encoder,
            patches=PATCHES,
            resnet=FROM_SCRATCH,
        )
    if config.encoder_scaling and not is_pretrained(encoder):
        raise InputError.of("{--encoder_scaling} is for a pretrained {--encoder}. Leave it out.")
    # In training, a preset would infer and export in 16 bits too, and a file would keep its types.
    trained = PRECISIONS[: 1 if is_pretrained(encoder) else -1]
    if config.precision not in (None, *(able := FROZEN_PRECISIONS if method.frozen else trained)):
        template = "{--precision}={given} does not suit this method and encoder. Use {able}."
        raise InputError.of(template, given=config.precision, able=" or ".join(able))


def _require_available(encoder: str) -> None:
    """Comes before any image is decoded."""
    if encoder.endswith(".keras") and not Path(encoder).is_file():
        raise InputError.of("{--encoder}={file} does not exist. Check the path.", file=encoder)
    if not encoder.endswith(".keras") and not importlib.util.find_spec("keras_hub"):
        template = "{--encoder}={name} needs KerasHub. {remedy}"
        raise InputError.of(template, name=encoder, remedy=EXTRA)


def _with_method_defaults(config: Kind, method: Method) -> tuple[Kind, list[str]]:
    settings = {n: x for n, x in config.defaults(method).items() if getattr(config, n) is None}
    replay = config.replay_batch_size or method.replay_batch_size or 0
    settings["candidates"] = config.candidates or CANDIDATES_PER_REPLAYED * replay
    if not config.learning_rate and not method.frozen:
        settings["learning_rate"] = default_rate(config.encoder, method.learning_rate)
    settings |= config.fixed(method)
    if settings["candidates"] and settings["candidates"] < replay:
        template = "{--candidates}={given} is fewer than the {replay} images to replay. Raise it."
        raise InputError.of(template, given=config.candidates, replay=replay)
    given = {name: getattr(config, name) for name in config.names() if name in settings}
    unused = [name for name, value in given.items() if value not in (None, settings[name])]
    return dataclasses.replace(config, **settings), list(map(argument, unused))
