"""The layers that format 2 read. Its models were fitted on these, so their faults must stay."""

from typing import Any

import keras


def read_first_depths(network: keras.Model) -> tuple[list[Any], Any]:
    """All stages and the last features, in the network's own graph."""
    return _stages(network), _last_features(network)


def _stages(network: keras.Model) -> list[Any]:
    if pyramid := getattr(network, "pyramid_outputs", None):
        return list(pyramid.values())
    if len(network.outputs) > 1:
        return list(network.outputs)
    tensors: list[Any] = []
    for layer in network.layers:
        if not isinstance(layer, keras.Model):
            for tensor in keras.tree.flatten([layer.input, layer.output]):
                if not any(tensor is x for x in [*tensors, *network.inputs]):
                    tensors.append(tensor)
    maps = {
        x.shape[1] or x.shape[3]: x
        for x in tensors
        if len(x.shape) == 4 and x.shape[3] > 4 and x.shape[1] != 1
    }
    width = network.outputs[0].shape[-1]
    return [x for x in tensors if len(x.shape) == 3 and x.shape[2] == width] or list(maps.values())


def _last_features(network: keras.Model) -> Any:
    layers = network.layers
    softmax = getattr(layers[-1], "activation", None) is keras.activations.softmax
    if softmax or isinstance(layers[-1], keras.layers.Softmax):
        head = next((x for x in layers[:-3:-1] if isinstance(x, keras.layers.Dense)), None)
        return head.input if head else network.outputs[-1]
    return network.outputs[-1]
