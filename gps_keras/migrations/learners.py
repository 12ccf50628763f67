"""The configs and variables of learners and layers, as older formats stored them."""

from collections.abc import Mapping
from typing import Any

import numpy as np

FIRST_READING = 1
"""Format 2 chose a network's layers by the rules in `depths`."""

_BUFFER_VARIABLES = 4


def with_data_format(config: dict[str, Any]) -> dict[str, Any]:
    """Of a `GPSLayer` from before it took other images than channels last."""
    return {"data_format": "channels_last"} | config


def with_reading(config: dict[str, Any]) -> dict[str, Any]:
    """Of a `Backbone` of format 2."""
    return {"reading": FIRST_READING} | config


def without_buffer(config: dict[str, Any]) -> dict[str, Any]:
    """Of an `SLDA` of format 2, whose image shape was that of an empty replay buffer."""
    if "memory" not in config:
        return config
    shape = config["memory"]["config"]["codec"]["config"]["image_shape"]
    own = {name: x for name, x in config.items() if name not in ("memory", "replay_batch_size")}
    return own | {"image_shape": shape}


def without_buffer_variables(values: list[np.ndarray]) -> list[np.ndarray]:
    """Of that learner's checkpoint. Only the buffer's first two variables are empty."""
    start = next((n for n, each in enumerate(values) if not each.size), len(values))
    return values[:start] + values[start + _BUFFER_VARIABLES :]


def scores_by_cosine(stored: Mapping[str, Any]) -> bool:
    """Up to format 3 every LDA scored by the distance, and such a learner keeps that rule."""
    return "cosine" in stored and bool(stored["cosine"][()])


def seen_class_marks(classes: int, class_count: int) -> np.ndarray:
    """Format 1 knew only the highest label that a learner had seen."""
    return (np.arange(classes) < class_count).astype(np.int64)
