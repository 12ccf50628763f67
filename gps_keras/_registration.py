"""Lets Keras load this package's classes, which are imported only once a file names them."""

from types import ModuleType

import wrapt

# Stored files hold these names, so none may change.
STORED_CLASSES = {
    "gps.sampling": ["Enlarge"],
    "gps.layer": ["GPSLayer"],
    "gps.buffer": ["GPSCodec", "ReservoirBuffer"],
    "gps.scr": ["SCR"],
    "gps.ncm": ["NCMReadout"],
    "gps_plus.balanced": ["BalancedBuffer"],
    "gps_plus.dct": ["DCTCodec"],
    "gps_plus.learner": ["GPSPlus", "LDAReadout"],
    "gps_plus.muon": ["ConvMuon"],
    "lda.slda": ["SLDA", "StatisticsReadout"],
    "lda.slda_plus": ["SLDAPlus"],
    "encoders.backbones": ["Backbone"],
    "encoders.patches": ["PatchBank"],
    "encoders.resnet": ["ResNetTrunk"],
    "core.one_hot": ["OneHot"],
    "baselines.codecs": ["MeanCodec", "MiddleCodec"],
    "baselines.common": ["HeadReadout", "NoMemory"],
    "baselines": [
        *("AGEM", "ASER", "ASERBuffer", "DERPP", "DVC", "ER", "ERACE", "EWC"),
        *("FineTune", "LwF", "MIR", "PCR", "SSDBuffer"),
    ],
}


def announce_classes(keras: ModuleType) -> None:
    """Registers a stand-in for each class, which the class replaces when it is imported.

    Importing them here would fail whenever one of their own modules is the first to import Keras.
    """
    registered = keras.saving.get_custom_objects()
    for module, names in STORED_CLASSES.items():
        for name in names:
            stand_in = wrapt.lazy_import(f"gps_keras.{module}", name)
            registered.setdefault(f"gps_keras>{name}", stand_in)
