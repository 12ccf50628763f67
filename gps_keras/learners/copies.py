"""Copies of a learner, with room for more classes or with other hyperparameters."""

from collections.abc import Mapping
from typing import Any

import keras
import numpy as np

from gps_keras.utils.errors import InputError, require_count
from gps_keras.utils.hyperparameters import format_method_args, hyperparameters_of


def grown(learner: keras.Model, classes: int) -> keras.Model:
    """A copy with room for `classes`, compiled alike and with all that was learnt."""
    config = learner.get_config()
    if learner.max_classes:
        classes = require_count("count", classes, learner.max_classes)
        for part in _part_configs(config):
            if "max_classes" in part:
                part["max_classes"] = classes
    copy = learner.from_config(config)
    pairs = list(zip(learner.weights, copy.weights, strict=True))
    if learner.compiled:
        copy.compile_from_config(learner.get_compile_config())
        pairs += zip(learner.optimizer.variables, copy.optimizer.variables, strict=False)
    for old, new in pairs:
        value = np.array(new.numpy())
        value[tuple(map(slice, old.shape))] = old.numpy()
        new.assign(value)
    return copy


def tunable_parts(learner: keras.Model) -> list[Any]:
    return [learner, learner.memory, learner.memory.codec, learner.readout, learner.encoder]


def with_hyperparameters(
    learner: keras.Model, optimizer: keras.Optimizer, values: Mapping[str, Any], **arguments: Any
) -> tuple[keras.Model, keras.Optimizer]:
    """An untrained learner and its optimiser, built again with `values` and other `arguments`."""
    parts = [*tunable_parts(learner), optimizer]
    known = hyperparameters_of(*parts)
    for name, value in values.items():
        if name not in known:
            raise InputError(
                f"--method_args has {name!r}, which this method does not have. "
                f"It has {format_method_args(known) or 'no hyperparameter but those with flags'}."
            )
        if isinstance(value, bool) != isinstance(known[name], bool):
            raise InputError(f"--method_args has {name}={value}. Give a value like {known[name]}.")
    config, optimizer_config = learner.get_config(), optimizer.get_config()
    configs = [*_part_configs(config), config["encoder"]["config"], optimizer_config]
    for part, own in zip(parts, configs, strict=True):
        own.update({name: values[name] for name in hyperparameters_of(part) if name in values})
    if not hyperparameters_of(learner.encoder):
        config["encoder"] = learner.encoder
    return learner.from_config(config | arguments), optimizer.from_config(optimizer_config)


def _part_configs(config: dict[str, Any]) -> list[dict[str, Any]]:
    memory = config["memory"]["config"]
    return [config, memory, memory["codec"]["config"], config["readout"]["config"]]
