"""Which layers of a network are read: the ends of its stages, and its last features.

A stored model is read again on loading. So a change to these rules needs a new `Backbone.reading`.
"""

import dataclasses
import itertools
import math
import re
from collections.abc import Iterator, Sequence
from typing import Any

import keras

_MOST_DEPTHS = 4
_MOST_FLATTENED = 4096  # The covariance of more features would outweigh the network.
_FEWEST_FEATURES = 32  # A narrower linear output is taken for scores, not for an embedding.
_PROBABILITIES = ("softmax", "log_softmax", "logsoftmax", "sigmoid")
_HEAD_NAME = re.compile("predictions|logits|classifier|head_dense")
_NORMALISATIONS = (keras.layers.BatchNormalization, keras.layers.LayerNormalization)


@dataclasses.dataclass(eq=False)
class _Step:
    """One result of a layer. It has no layer if the network itself names it as a stage."""

    name: str
    tensor: Any
    layer: Any = None
    sources: Sequence[Any] = ()


def read_depths(
    network: keras.Model, images: Any, logits: bool
) -> tuple[list[Any], Any, dict[int, str]]:
    """Calls `network` on symbolic `images`. Returns the stages, the last features, and names by id.

    `logits` says that the output scores classes, whatever its activation and its name.
    """
    steps, outputs = _trace(network, [images], (f"unfolded_{n}" for n in itertools.count()))
    by_id = {id(step.tensor): step for step in steps}
    ends = {_before_head(by_id[id(x)], by_id, logits and len(outputs) == 1) for x in outputs}
    *others, last = sorted(ends, key=steps.index)
    stages = [step for step in steps if step.layer is None]
    if others and not stages:
        stages = [step for step in (*others, last) if step.tensor.ndim > 2]
    stages = stages or _stage_ends(steps[: steps.index(last) + 1])
    names = {key: step.name for key, step in by_id.items()}
    return evenly_spread([step.tensor for step in stages]), last.tensor, names


def evenly_spread(stages: Sequence[Any]) -> list[Any]:
    """Up to `_MOST_DEPTHS` maps or rows of tokens, the shallowest first."""
    stages = [each for each in stages if len(each.shape) > 2]
    stride = max(1, len(stages) // _MOST_DEPTHS)
    return stages[::-stride][:_MOST_DEPTHS][::-1]


def _trace(
    model: keras.Model, inputs: list[Any], names: Iterator[str]
) -> tuple[list[_Step], list[Any]]:
    """Every step from `inputs` to the outputs, in order. Nested models unfold under `names`."""
    if pyramid := getattr(model, "pyramid_outputs", None):
        steps = [_Step(name, tensor) for name, tensor in pyramid.items()]
        for name, tensor in zip(model.output_names, model.outputs, strict=True):
            if not any(tensor is step.tensor for step in steps):
                steps.append(_Step(name, tensor, model))
        return _moved(next(names), model.inputs, steps, model.outputs, inputs)
    steps = []

    def call(layer: Any, *args: Any, **kwargs: Any) -> Any:
        # A part that was built to stay in training mode would give other features on each call.
        kwargs = {name: x for name, x in kwargs.items() if name != "training" or not x}
        sources = list(filter(keras.backend.is_keras_tensor, keras.tree.flatten([args, kwargs])))
        if isinstance(layer, keras.Model) and getattr(layer, "inputs", None):
            # Names must be unique in a graph, so the nested model's layers keep one of their own.
            own = [keras.Input(batch_shape=x.shape, dtype=x.dtype) for x in sources]
            traced = _trace(layer, own, names)
            inner, outputs = _moved(next(names), own, *traced, sources, kwargs.get("training"))
        else:
            outputs = keras.tree.flatten(layer(*args, **kwargs))
            inner = [_Step(layer.name, x, layer, sources) for x in outputs if x is not None]
        steps.extend(inner)
        return outputs

    graph = keras.Model(model.inputs, model.outputs)  # Also of a Sequential, which takes no `call`.
    clone = keras.models.clone_model(graph, inputs, lambda layer: layer, call)
    return steps, clone.outputs


def _moved(
    name: str,
    own: list[Any],
    steps: list[_Step],
    outputs: list[Any],
    inputs: list[Any],
    training: Any = None,
) -> tuple[list[_Step], list[Any]]:
    """The steps and outputs of the graph that starts at `own`, in the graph of `inputs`."""
    tensors = [step.tensor for step in steps]
    model = keras.Model(own, tensors, name=name)
    # Keras would keep a None, in place of the mode that the encoder is called in.
    results = keras.tree.flatten(
        model(inputs, **{} if training is None else {"training": training})
    )
    new = dict(zip(map(id, own + tensors), inputs + results, strict=True))
    moved = [
        _Step(step.name, new[id(step.tensor)], step.layer, [new[id(x)] for x in step.sources])
        for step in steps
    ]
    return moved, [new[id(x)] for x in outputs]


def _before_head(output: _Step, by_id: dict[int, _Step], logits: bool) -> _Step:
    """What a classifier's last weights take, since its own classes are of no use here."""
    chain = [output]
    while len(chain[-1].sources) == 1 and id(chain[-1].sources[0]) in by_id:
        chain.append(by_id[id(chain[-1].sources[0])])
    for place, step in enumerate(chain[:-1]):
        function = getattr(getattr(step.layer, "activation", type(step.layer)), "__name__", "")
        logits |= function.lower() in _PROBABILITIES or bool(_HEAD_NAME.search(step.name))
        logits |= function == "linear" and _is_vector(step, shorter_than=_FEWEST_FEATURES)
        if getattr(step.layer, "weights", None) and not isinstance(step.layer, _NORMALISATIONS):
            before = chain[place + 1 :]
            compact = (x for x in before if x.tensor.ndim > 2 or _is_vector(x, _MOST_FLATTENED + 1))
            return next(compact, before[0]) if logits else output
    return output


def _is_vector(step: _Step, shorter_than: int) -> bool:
    return step.tensor.ndim == 2 and step.tensor.shape[1] < shorter_than


def _stage_ends(steps: list[_Step]) -> list[_Step]:
    """The last map of each resolution, or else each row of tokens, outside any block's branches."""
    last_use = {id(x): place for place, step in enumerate(steps) for x in step.sources}
    waiting: list[int] = []
    branches = {}
    for place, step in enumerate(steps):
        waiting = [key for key in waiting if last_use.get(key, 0) > place] + [id(step.tensor)]
        branches[step] = len(waiting)

    def outside_branches(group: list[_Step]) -> list[_Step]:
        fewest = min(map(branches.__getitem__, group), default=0)
        return [step for step in group if branches[step] == fewest]

    # Unpadded convolutions trim a few pixels, so a resolution is the nearest power of two.
    octaves: dict[int, list[_Step]] = {}
    first_area = 0
    for step in steps:
        if step.tensor.ndim == 4 and not isinstance(step.layer, keras.layers.ZeroPadding2D):
            _, height, width, channels = step.tensor.shape
            if channels > 4 and height * width > 1:
                first_area = first_area or height * width
                octaves.setdefault(round(math.log(first_area / height / width, 4)), []).append(step)
    maps = sorted((outside_branches(group)[-1] for group in octaves.values()), key=steps.index)
    rows = [step for step in steps if step.tensor.ndim == 3]
    tokens = [step for step in rows if step.tensor.shape[2] == rows[-1].tensor.shape[2]]
    return max(outside_branches(tokens), maps, key=len)
