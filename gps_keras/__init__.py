"""Online class-incremental learning on a small memory."""

from gps_keras.commands import started_as_command as _started_as_command

__version__ = "0.1.0"

__all__ = [
    "SCR",
    "BalancedBuffer",
    "DCTCodec",
    "GPSLayer",
    "GPSPlus",
    "InputError",
    "NCMCallback",
    "ReservoirBuffer",
    "gps_transform",
    "grid_concat",
    "reduced_resnet18",
    "upsample",
]

# Importing the package must register its classes, or Keras could not load them. A command, though,
# has to answer --help and set TensorFlow's environment before TensorFlow is imported.
if not _started_as_command():
    from gps_keras.errors import InputError
    from gps_keras.evaluation.ncm_callback import NCMCallback
    from gps_keras.learners.gps_plus import GPSPlus
    from gps_keras.learners.scr import SCR
    from gps_keras.memory.balanced import BalancedBuffer
    from gps_keras.memory.dct_codec import DCTCodec
    from gps_keras.memory.reservoir import ReservoirBuffer
    from gps_keras.networks.resnet import reduced_resnet18
    from gps_keras.sampling.grid import grid_concat, upsample
    from gps_keras.sampling.layer import GPSLayer
    from gps_keras.sampling.transform import gps_transform
