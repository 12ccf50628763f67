"""Numbers and settings as a reader sees them."""

import math
from collections.abc import Mapping
from typing import Any

from gps_keras.utils.text import size_text

ABSENT = "\N{EN DASH}"


def percent(fraction: float | None) -> str:
    return ABSENT if fraction is None or math.isnan(fraction) else f"{100 * fraction:.1f}"


def duration(seconds: float) -> str:
    return f"{seconds:,.0f} s" if seconds >= 10 else f"{seconds:.1f} s"


def size(count: float | None) -> str:
    return ABSENT if count is None else size_text(count)


def flags(settings: Mapping[str, Any]) -> str:
    return ", ".join(f"{name}={value}" for name, value in settings.items())
