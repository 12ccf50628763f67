"""The default folder for data sets, and where downloads and caches may be written."""

import os
from pathlib import Path

import platformdirs


def default_data_dir() -> Path:
    """The user's cache folder for this package."""
    return platformdirs.user_cache_path("gps_keras", appauthor=False)


def writable_home(data_dir: Path) -> Path:
    """`data_dir` if it is a folder that can be written or made, else the user's cache folder."""
    nearest = next(path for path in (data_dir, *data_dir.parents) if os.path.lexists(path))
    # The mode is checked too, so that root respects a folder marked read-only.
    if nearest.is_dir() and os.access(nearest, os.W_OK) and nearest.stat().st_mode & 0o222:
        return data_dir
    return default_data_dir()
