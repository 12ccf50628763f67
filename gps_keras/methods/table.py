"""The table of methods, in which built-in ones and users' own register alike."""

from __future__ import annotations

import dataclasses
import pkgutil
import re
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

from gps_keras.core.recipe import Recipe
from gps_keras.utils.errors import InputError

if TYPE_CHECKING:
    import keras

    from gps_keras.core.stream_model import StreamModel


def sgd(learning_rate: float) -> keras.Optimizer:
    import keras

    return keras.optimizers.SGD(learning_rate)


@dataclasses.dataclass(frozen=True)
class Method:
    """How to build a method's learner and optimiser, and its defaults for the flags.

    Args:
        build: Makes the learner from a `Recipe`.
        replay_batch_size: None for a method that has no replay buffer.
        shrinks: Whether --factor applies. Otherwise images are stored whole.
        learning_rate: The default of --learning_rate.
        optimizer: Makes the optimiser from the learning rate. The default is plain SGD.
        batch_size: The default of --batch_size.
        epochs: For an offline method, how often it sees all tasks pooled. Otherwise None.
        selects: Whether --candidates applies: replay is chosen from a larger random draw.
        frozen: Whether it trains no weight, and so needs an --encoder that is of use as it is.
        flips: Whether it uses mirror images on any data, and not only on the named sets.

    Example:
        >>> def build(recipe):
        ...     memory = BalancedBuffer(recipe.buffer, recipe.image_shape, recipe.factor)
        ...     return SCR(memory=memory, seed=recipe.seed)
        >>> balanced_gps = Method(build, replay_batch_size=100)
    """

    build: Callable[[Recipe], StreamModel]
    replay_batch_size: int | None
    shrinks: bool = True
    learning_rate: float = 0.1
    optimizer: Callable[[float], keras.Optimizer] = sgd
    batch_size: int = 10
    epochs: int | None = None
    selects: bool = False
    frozen: bool = False
    flips: bool = True

    @property
    def has_memory(self) -> bool:
        return self.replay_batch_size is not None


def _imported(name: str) -> Callable[[Any], Any]:
    """A "module:function" of this package, imported when it is first called.

    Help, plans, sweeps and reports read the table, and so do without TensorFlow.
    """
    return lambda argument: pkgutil.resolve_name(f"gps_keras.{name}")(argument)


def _method(builder: str, replay_batch_size: int | None, **defaults: Any) -> Method:
    return Method(_imported(builder), replay_batch_size, **defaults)


_FROZEN: dict[str, Any] = {"shrinks": False, "batch_size": 64, "frozen": True}

BUILT_IN = {
    "gps": _method("gps.scr:build", 100),
    "scr": _method("gps.scr:build", 100, shrinks=False),
    "gps_plus": _method(
        "gps_plus.learner:build",
        30,
        learning_rate=0.002,
        optimizer=_imported("gps_plus.muon:ConvMuon"),
        flips=False,
    ),
    "slda": _method("lda.slda:SLDA.from_recipe", None, **_FROZEN),
    "slda_plus": _method("lda.slda_plus:SLDAPlus.from_recipe", None, **_FROZEN),
    "agem": _method("baselines:AGEM.from_recipe", 10, shrinks=False),
    "aser": _method("baselines.aser:build", 10, shrinks=False),
    "scr+aser": _method("baselines.aser:build_scr", 100, shrinks=False),
    "derpp": _method("baselines:DERPP.from_recipe", 10, shrinks=False, learning_rate=0.03),
    "derpp+gps": _method("baselines:DERPP.from_recipe", 10, learning_rate=0.03),
    "dvc": _method("baselines:DVC.from_recipe", 10, shrinks=False, selects=True),
    "er": _method("baselines:ER.from_recipe", 10, shrinks=False),
    "er+gps": _method("baselines:ER.from_recipe", 10),
    "er_ace": _method("baselines:ERACE.from_recipe", 10, shrinks=False),
    "er_ace+gps": _method("baselines:ERACE.from_recipe", 10),
    "ewc": _method("baselines:EWC.memoryless", None, shrinks=False),
    "finetune": _method("baselines:FineTune.memoryless", None, shrinks=False),
    "iid": _method("baselines:FineTune.memoryless", None, shrinks=False, batch_size=128, epochs=50),
    "lwf": _method("baselines:LwF.memoryless", None, shrinks=False),
    "mir": _method("baselines:MIR.from_recipe", 10, shrinks=False, selects=True),
    "pcr": _method("baselines:PCR.from_recipe", 10, shrinks=False),
    "pcr+gps": _method("baselines:PCR.from_recipe", 10),
    "ssd": _method("baselines.ssd:build", 100, shrinks=False),
}
METHODS = dict(BUILT_IN)
"""Also those that plug-ins have registered."""

DEFAULT_METHOD = "gps"

_OWN_STORAGE = {
    "gps_plus": {"codec": "dct"},
    "derpp": {"replay": "enlarged"},
    "derpp+gps": {"replay": "enlarged"},
}


def usual_storage(name: str | None) -> dict[str, str | None]:
    """The defaults of --codec, --replay and --enlarge. Only its builder knows a plug-in's."""
    if name not in BUILT_IN:
        return {}
    codec = "gps" if BUILT_IN[name].shrinks else None
    return {"codec": codec, "replay": "mosaics", "enlarge": "repeat"} | _OWN_STORAGE.get(name, {})


def register_method(name: str, method: Method) -> None:
    """Makes `--method=name` available. Call it in a file that `--plugin` names.

    Args:
        name: Of letters, digits and _ + . - only, since it goes into folder names and flags.
        method: What the name stands for.
    """
    if not re.fullmatch(r"[A-Za-z0-9][A-Za-z0-9_+.-]*", name):
        raise InputError(f"{name!r} cannot name a method. Use letters, digits and _ + . - only.")
    if name in BUILT_IN:
        raise InputError(f"{name} is a built-in method. Register yours under another name.")
    METHODS[name] = method


def find_method(name: str) -> Method:
    if name not in METHODS:
        template = (
            "There is no {--method}={name}. Use one of {all}, "
            "or give the {--plugin} that registers it."
        )
        raise InputError.of(template, name=name, all=", ".join(METHODS))
    return METHODS[name]
