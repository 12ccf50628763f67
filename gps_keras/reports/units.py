"""Numbers and settings as a reader sees them."""

from collections.abc import Mapping
from typing import Any

ABSENT = "\N{EN DASH}"


def percent(fraction: float | None) -> str:
    return ABSENT if fraction is None else f"{100 * fraction:.1f}"


def duration(seconds: float) -> str:
    return f"{seconds:,.0f} s" if seconds >= 10 else f"{seconds:.1f} s"


def size(count: float | None) -> str:
    """Bytes in decimal units, to three figures."""
    if count is None:
        return ABSENT
    for unit in ("B", "kB", "MB", "GB", "TB"):
        if count < 999.5 or unit == "TB":
            break
        count /= 1000
    return f"{count:.3g} {unit}"


def flags(settings: Mapping[str, Any]) -> str:
    return ", ".join(f"{name}={value}" for name, value in settings.items())
