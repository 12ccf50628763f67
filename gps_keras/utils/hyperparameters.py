"""The values that `--method_args` sets and results.json records."""

import json
from collections.abc import Mapping
from typing import Any

from gps_keras.utils.errors import InputError


def hyperparameters_of(*parts: Any) -> dict[str, Any]:
    """The attributes that each part names in its `hyperparameters`, which are arguments too."""
    return {n: getattr(part, n) for part in parts for n in getattr(part, "hyperparameters", ())}


def parse_method_args(text: str | None) -> dict[str, Any]:
    """Reads name=value,... where each value is a number, true or false."""
    values: dict[str, Any] = {}
    for item in filter(str.strip, (text or "").split(",")):
        name, _, word = map(str.strip, item.partition("="))
        if name in values:
            raise InputError(f"--method_args sets {name} twice. Keep one.")
        try:
            values[name] = {"true": True, "false": False}.get(word.lower())
            if values[name] is None:
                values[name] = int(word) if word.lstrip("+-").isdecimal() else float(word)
        except ValueError:
            raise InputError(
                f"--method_args has {item!r}. Write name=value,... with numbers, true or false."
            ) from None
    return values


def format_method_args(values: Mapping[str, Any] | None) -> str | None:
    """The inverse of `parse_method_args`, in one spelling."""
    pairs = sorted((values or {}).items())
    return ",".join(f"{name}={json.dumps(value)}" for name, value in pairs) or None
