"""Online class-incremental learning on a small memory."""

import importlib as _importlib
from typing import TYPE_CHECKING as _TYPE_CHECKING

from gps_keras.commands import started_as_command as _started_as_command
from gps_keras.utils import VERSION as __version__  # noqa: F401

__all__ = [
    "SCR",
    "SLDA",
    "BalancedBuffer",
    "DCTCodec",
    "GPSLayer",
    "GPSPlus",
    "ImageClassifier",
    "InputError",
    "Learner",
    "Method",
    "NCMCallback",
    "ReservoirBuffer",
    "SLDAPlus",
    "baselines",
    "gps_transform",
    "grid_concat",
    "load_backbone",
    "reduced_resnet18",
    "register_method",
    "upsample",
]

# Importing the package must register its classes, or Keras could not load them. A command, though,
# has to answer --help and set TensorFlow's environment before TensorFlow is imported.
if _TYPE_CHECKING or not _started_as_command():
    from gps_keras._public import *  # noqa: F403
else:

    def __getattr__(name: str) -> object:
        """Imports the public names when a command's plug-in first asks for one."""
        if name in __all__:
            return getattr(_importlib.import_module("gps_keras._public"), name)
        raise AttributeError(f"module 'gps_keras' has no attribute {name!r}")
