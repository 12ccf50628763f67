"""Paths as users type them, and the cores that this process may use."""

import os
from pathlib import Path


def expanded(path: Path | str) -> Path:
    """Fills in `~`, which the shell leaves alone after `--flag=`. An unknown user's stays."""
    return Path(os.path.expanduser(path))  # noqa: PTH111


def absolute(path: Path | str) -> Path:
    """Also works from another folder. Links are kept, since their names are the user's."""
    return Path(os.path.abspath(expanded(path)))  # noqa: PTH100


def available_cores() -> int:
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1
