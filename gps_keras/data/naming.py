"""What the value of --dataset stands for, without reading any image."""

import re

from gps_keras.data import archives
from gps_keras.data.catalog import NAMED_SETS
from gps_keras.data.locations import squeezed
from gps_keras.data.readers import demo
from gps_keras.data.tree import normalised
from gps_keras.paths import absolute

TFDS_PREFIX = "tfds:"


def resolved(dataset: str) -> str:
    """A name in its usual spelling, or else an absolute path."""
    if dataset in ("", demo.NAME, *NAMED_SETS) or dataset.startswith(TFDS_PREFIX):
        return dataset
    path = absolute(dataset)
    # Another spelling counts as the name only if it is not a path.
    if re.fullmatch(r"[\w -]+", dataset) and not path.exists():
        return {squeezed(name): name for name in NAMED_SETS}.get(squeezed(dataset), str(path))
    return str(path)


def may_need_tensorflow(dataset: str) -> bool:
    """Whether reading it could go through TensorFlow Datasets."""
    named = NAMED_SETS.get(resolved(dataset))
    return dataset.startswith(TFDS_PREFIX) or bool(named and named.tfds_name)


def short_name(name: str) -> str:
    """A file's or data set's name, fit to begin the name of a folder."""
    stem = re.sub(f"{archives.SUFFIX}$", "", normalised(name), flags=re.IGNORECASE)
    return re.sub(r"[^\w-]+", "_", stem)[:40].strip("_") or "images"
