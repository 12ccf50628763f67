"""Runs that an earlier release began or finished."""

import dataclasses
from collections.abc import Mapping
from typing import Any

import numpy as np

from gps_keras.data.reading import Reading
from gps_keras.migrations.learners import FIRST_READING

# The settings that formats 2 to 4 added, each with the value that earlier runs had in effect.
_ADDITIONS = {
    "method_args": None,
    "encoder": "resnet18",
    "encoder_scaling": None,
    "flip": True,
    "first_task_classes": None,
    "class_order": None,
    "group_folders": False,
    **dict.fromkeys(("codec", "replay", "enlarge", "disjoint_share", "blur", "test_every")),
    "stream": "disjoint",
    "imbalance": 1.0,
}


@dataclasses.dataclass(frozen=True)
class Rules:
    """How a run is planned. It resumes only under the rules that it began with.

    Attributes:
        groups_near_copies: Whether they stay on one side of a split that the run makes.
        leaves_out_learnt: Whether a run that continues a model leaves out that model's images.
        limits_tasks: Whether very many classes make five tasks, and not one for each ten.
        reading: The version of the rules that choose a network's layers. None is the newest.
        always_flips: Whether every method uses mirror images on any data, unless told not to.
    """

    groups_near_copies: bool = True
    leaves_out_learnt: bool = True
    limits_tasks: bool = True
    reading: int | None = None
    always_flips: bool = False


CURRENT_RULES = Rules()
FIRST_RULES = Rules(False, False, False, FIRST_READING, True)
_RULES = {1: FIRST_RULES, 2: FIRST_RULES, 3: Rules(always_flips=True)}


def rules_of(format_version: int | None) -> Rules:
    """None stands for a run that has not begun."""
    return _RULES.get(format_version or 0, CURRENT_RULES)


def with_additions(settings: Mapping[str, Any]) -> dict[str, Any]:
    return {**_ADDITIONS, **settings}


def without_unused_additions(settings: Mapping[str, Any], **own: Any) -> dict[str, Any]:
    """A folder's name comes from its settings, and must stay as an earlier release made it.

    `own` are the values that were in effect where they depend on the method.
    """
    unused = [name for name, x in (_ADDITIONS | own).items() if settings.get(name) in (None, x)]
    return {name: value for name, value in settings.items() if name not in unused}


def training_images(dataset: str, reading: Reading, size: int, bicubic: bool) -> np.ndarray:
    """Of a run of format 1. It has no record of them, but its split can be made again."""
    arguments = {"image_size": size, "bicubic": bicubic, "min_classes": 1, "growing": True}
    return reading.load(dataset, released_split=True, **arguments).train.images
