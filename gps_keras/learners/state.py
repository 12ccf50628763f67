"""A learner's variables, sorted by what they are for."""

import collections

import keras

from gps_keras.networks.backbones import Backbone
from gps_keras.utils.tensors import size_in_bytes


def state_bytes(learner: keras.Model) -> dict[str, int]:
    """Counts each variable once, as it is stored. The classifier is derived, so it is left out."""
    parts = {id(variable): "weights" for variable in learner.trainable_variables}
    for layer in learner.layers:
        name = {"statistics": "statistics", "sample": "calibration"}.get(layer.name, "weights")
        parts |= {id(variable): name for variable in layer.weights}
    # Beside the images, a buffer's write policy may have a network and images in floats.
    parts |= {
        id(v): "buffer" if v.dtype == "uint8" else "auxiliary" for v in learner.memory.weights
    }
    sizes = collections.Counter[str]()
    for variable in learner.weights:
        is_count = variable.dtype == "int64" or len(variable.shape) == 0
        sizes["labels" if is_count else parts.get(id(variable), "teachers")] += size_in_bytes(
            [variable]
        )
    if learner.compiled and not learner.frozen:
        sizes["optimizer"] = size_in_bytes(learner.optimizer.variables)
    return dict(+sizes)


def changing_variables(learner: keras.Model) -> list[keras.Variable]:
    """All of a frozen learner's weights but those of a backbone, which can be loaded again."""
    fixed = learner.encoder.weights if isinstance(learner.encoder, Backbone) else []
    return [v for v in learner.weights if not any(v is each for each in fixed)]
