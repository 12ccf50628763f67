"""A new learner from its settings."""

import dataclasses
from collections.abc import Sequence
from typing import Any

import keras

from gps_keras.core.recipe import Recipe
from gps_keras.core.stream_model import StreamModel
from gps_keras.encoders.names import READING, is_pretrained
from gps_keras.encoders.protocol import named_encoder
from gps_keras.methods.settings import Settings
from gps_keras.methods.table import find_method
from gps_keras.methods.tuning import with_hyperparameters
from gps_keras.utils.errors import InputError
from gps_keras.utils.tensors import dtype_policy


def new_learner(
    config: Settings, recipe: Recipe, classes: list[str], xla: str = "auto", reading: int = READING
) -> StreamModel:
    """Compiled, with its classes named. `reading` is that of `load_backbone`."""
    method = find_method(str(config.method))

    def encoder(shape: Sequence[int], outputs: int | None = None) -> keras.Layer:
        name, scaling = str(config.encoder), config.encoder_scaling
        return named_encoder(name, shape, recipe.seed, scaling, outputs, reading)

    with dtype_policy(None if method.frozen else config.precision):
        if method.frozen:
            recipe = dataclasses.replace(recipe, encoder=encoder(recipe.image_shape))
        learner, optimizer = (
            method.build(recipe),
            method.optimizer(config.learning_rate or method.learning_rate),
        )
        arguments: dict[str, Any] = {} if config.flip else {"flip": False}
        if method.frozen and config.precision != "float32":
            arguments["precision"] = config.precision
        if is_pretrained(config.encoder) and not method.frozen:
            arguments["encoder"] = encoder(learner.encoder_shape, len(learner.output_shapes))
        if (values := config.method_args or {}) or arguments:
            learner, optimizer = with_hyperparameters(learner, optimizer, values, **arguments)
    return _compiled(learner, optimizer, classes, xla)


def continued_learner(
    learner: StreamModel, config: Settings, recipe: Recipe, classes: list[str], xla: str
) -> StreamModel:
    """An earlier learner with room for the new classes, and the settings that may change."""
    method = find_method(str(config.method))
    if learner.max_classes and learner.max_classes < len(classes):
        learner = learner.with_max_classes(len(classes))
    learner.seed = recipe.seed
    if method.has_memory:
        learner.replay_batch_size = recipe.replay_batch_size
    if method.selects:
        learner.candidates = recipe.candidates
    learner.optimizer.learning_rate = config.learning_rate or method.learning_rate
    return _compiled(learner, learner.optimizer, classes, xla)


def _compiled(
    learner: StreamModel, optimizer: keras.Optimizer, classes: list[str], xla: str
) -> StreamModel:
    learner.add_classes(classes)
    uses_xla = xla == "on" or (xla == "auto" and learner.suits_xla())
    learner.compile(optimizer=optimizer, jit_compile=uses_xla)
    if not learner.optimizer.built:
        learner.optimizer.build(learner.trainable_variables)
    if xla == "on" and not learner.jit_compile:
        raise InputError(
            "--xla=on was given, but Keras will not compile this model, as happens under "
            "TF_DETERMINISTIC_OPS. Unset that, or use --xla=off."
        )
    return learner
