"""Model folders that an earlier release wrote."""

from pathlib import Path
from typing import Any

from gps_keras.utils.errors import InputError


def from_format_3(listed: dict[str, Any], file: Path) -> dict[str, Any]:
    """Its model.json has no checksum, and only the order of its keys gives each class's label."""
    if list(listed)[:3] != ["format_version", "settings", "classes"]:
        raise InputError(
            f"The keys of {file} were reordered, and in this older format their order says which "
            "class is which. Restore it."
        )
    if "calibration" in listed:
        listed["calibration"] |= {"score_weight": 0.0}
    state = {"labels": list(listed["classes"]), "cosine": False, "has_forgotten": False}
    lists: dict[str, Any] = {name: [] for name in ("earlier", "adds", "replaces", "receipts")}
    return listed | state | lists | {"revision": ""}
