"""Online class-incremental learning on a small memory.

Each public name is imported on first use, so a program loads TensorFlow only if it needs it.
"""

import importlib as _importlib
from typing import TYPE_CHECKING as _TYPE_CHECKING

import wrapt as _wrapt

from gps_keras._registration import announce_classes as _announce_classes
from gps_keras.utils import VERSION as __version__

if _TYPE_CHECKING:
    from gps_keras import baselines, data
    from gps_keras.baselines.codecs import MeanCodec, MiddleCodec
    from gps_keras.classifier.image_classifier import ImageClassifier
    from gps_keras.classifier.lessons import Lesson
    from gps_keras.classifier.predictions import Prediction
    from gps_keras.core.augmentation import Augmentation
    from gps_keras.core.batch import Batch
    from gps_keras.core.codec import Codec
    from gps_keras.core.draws import Draws
    from gps_keras.core.learner import Learner
    from gps_keras.core.losses import cross_entropy, masked_mean
    from gps_keras.encoders.pretrained import load_backbone
    from gps_keras.encoders.resnet import reduced_resnet18
    from gps_keras.gps.buffer import GPSCodec, ReservoirBuffer
    from gps_keras.gps.layer import GPSLayer, gps_transform
    from gps_keras.gps.ncm import NCMCallback
    from gps_keras.gps.sampling import grid_concat, upsample
    from gps_keras.gps.scr import SCR
    from gps_keras.gps_plus.balanced import BalancedBuffer
    from gps_keras.gps_plus.dct import DCTCodec
    from gps_keras.gps_plus.learner import GPSPlus
    from gps_keras.lda.slda import SLDA
    from gps_keras.lda.slda_plus import SLDAPlus
    from gps_keras.methods.table import Method, register_method
    from gps_keras.utils.errors import InputError

_MODULES = {
    "GPSLayer": "gps.layer",
    "gps_transform": "gps.layer",
    "grid_concat": "gps.sampling",
    "upsample": "gps.sampling",
    "ReservoirBuffer": "gps.buffer",
    "SCR": "gps.scr",
    "NCMCallback": "gps.ncm",
    "ImageClassifier": "classifier.image_classifier",
    "Lesson": "classifier.lessons",
    "Prediction": "classifier.predictions",
    "InputError": "utils.errors",
    "GPSPlus": "gps_plus.learner",
    "BalancedBuffer": "gps_plus.balanced",
    "Codec": "core.codec",
    "GPSCodec": "gps.buffer",
    "MeanCodec": "baselines.codecs",
    "MiddleCodec": "baselines.codecs",
    "DCTCodec": "gps_plus.dct",
    "SLDA": "lda.slda",
    "SLDAPlus": "lda.slda_plus",
    "Learner": "core.learner",
    "Batch": "core.batch",
    "Draws": "core.draws",
    "Augmentation": "core.augmentation",
    "cross_entropy": "core.losses",
    "masked_mean": "core.losses",
    "Method": "methods.table",
    "register_method": "methods.table",
    "load_backbone": "encoders.pretrained",
    "reduced_resnet18": "encoders.resnet",
}
__all__ = [*_MODULES, "baselines"]


def __getattr__(name: str) -> object:
    if name not in (*__all__, "data"):
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    try:
        module = _importlib.import_module(f"{__name__}.{_MODULES.get(name, name)}")
    except AttributeError as error:
        # Python would say only that there is no such name.
        raise ImportError(f"A library that {name} needs fails on import: {error}") from error
    return getattr(module, name) if name in _MODULES else module


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})


_wrapt.register_post_import_hook(_announce_classes, "keras")
