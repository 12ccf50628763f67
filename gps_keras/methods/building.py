"""A new learner from its settings."""

import dataclasses
import math
from collections.abc import Sequence
from typing import Any

import keras
import numpy as np

from gps_keras.core.recipe import Recipe
from gps_keras.core.stream_model import StreamModel
from gps_keras.encoders.names import FROM_SCRATCH, READING, is_pretrained
from gps_keras.encoders.protocol import named_encoder
from gps_keras.encoders.resnet import NAME, reduced_resnet18
from gps_keras.methods.codecs import storage_of, with_codec
from gps_keras.methods.settings import Kind, Settings
from gps_keras.methods.table import BUILT_IN, Method, find_method
from gps_keras.methods.tuning import own_optimizer, with_hyperparameters
from gps_keras.utils.errors import InputError
from gps_keras.utils.messages import argument, message
from gps_keras.utils.notes import note
from gps_keras.utils.tensors import dtype_policy


def new_learner(
    config: Settings, recipe: Recipe, classes: list[str], xla: str = "auto", reading: int = READING
) -> StreamModel:
    """Compiled, with its classes named. `reading` is that of `load_backbone`."""
    method = _seeded_method(config)

    def encoder(shape: Sequence[int], outputs: int | None = None) -> keras.Layer:
        name, scaling = str(config.encoder), config.encoder_scaling
        return named_encoder(name, shape, recipe.seed, scaling, outputs, reading)

    with dtype_policy(None if method.frozen else config.precision):
        if method.frozen:
            recipe = dataclasses.replace(recipe, encoder=encoder(recipe.image_shape))
        learner = with_codec(method.build(recipe), config)
        optimizer = method.optimizer(config.learning_rate or method.learning_rate)
        arguments: dict[str, Any] = {}
        # A plug-in may have its reasons for no mirror images.
        if learner.flip != config.flip and (learner.flip or method.frozen or not method.flips):
            arguments["flip"] = config.flip
        if method.frozen and config.precision != "float32":
            arguments["precision"] = config.precision
        if learner.seed != recipe.seed:
            _reseed(learner, optimizer, recipe.seed)
        if is_pretrained(config.encoder) and not method.frozen:
            arguments["encoder"] = encoder(learner.encoder_shape, len(learner.output_shapes))
        if (values := config.method_args or {}) or arguments:
            learner, optimizer = with_hyperparameters(learner, optimizer, values, **arguments)
    _set_replay(learner, method, recipe)
    return _compiled(learner, optimizer, classes, xla)


def continued_learner(
    learner: StreamModel, config: Settings, recipe: Recipe, classes: list[str], xla: str
) -> StreamModel:
    """An earlier learner with room for the new classes, and the settings that may change."""
    method = _seeded_method(config)
    if learner.max_classes and learner.max_classes < len(classes):
        learner = learner.with_max_classes(len(classes))
    learner.seed = recipe.seed
    _set_replay(learner, method, recipe)
    # A schedule is stored as a dict, and cannot be set.
    if not isinstance(own_optimizer(learner).get_config()["learning_rate"], dict):
        learner.optimizer.learning_rate = config.learning_rate or method.learning_rate
    return _compiled(learner, learner.optimizer, classes, xla)


def as_built(config: Kind, learner: StreamModel) -> Kind:
    """With the settings that the learner has, where a plug-in's builder went its own way."""
    buffer, own = learner.replay_buffer(), dict[str, Any](flip=learner.flip)
    own |= {
        "buffer": buffer.budget if buffer else None,
        "factor": buffer.codec.factor if buffer else 1,
        "replay_batch_size": learner.replay_batch_size if buffer else None,
    }
    if buffer:
        own |= {name: x for name, x in storage_of(buffer).items() if getattr(config, name)}
    rate, wanted = own_optimizer(learner).get_config()["learning_rate"], config.learning_rate
    if wanted and isinstance(rate, float) and not math.isclose(rate, wanted, rel_tol=1e-6):
        own["learning_rate"] = float(f"{rate:.6g}")
    for name, value in own.items():
        if value != (asked := getattr(config, name)):
            template = "{method} is built with {own}, not {asked}. The results record that."
            note(message(template, method=config.method, own=argument(name, value), asked=asked))
    return dataclasses.replace(config, **own)


def encoder_name(config: Settings, learner: StreamModel) -> str:
    """A plug-in may bring a network of its own in place of the default."""
    is_own = config.encoder == FROM_SCRATCH and learner.encoder.name != NAME
    return learner.encoder.name if is_own else str(config.encoder)


def _seeded_method(config: Settings) -> Method:
    """A plug-in's layers draw from the global generators. The built-in methods leave them alone."""
    if config.method not in BUILT_IN:
        keras.utils.set_random_seed(config.seed % 2**32)
    return find_method(str(config.method))


def _reseed(learner: StreamModel, optimizer: keras.Optimizer, seed: int) -> None:
    """For a builder that leaves the seed out. Weights that it has set itself stay."""

    def weights_from(seed: int) -> list[np.ndarray]:
        own: dict[str, Any] = {"seed": seed}
        if learner.encoder.name == NAME:
            stages = len(learner.output_shapes) > 1
            own["encoder"] = reduced_resnet18(learner.encoder_shape, seed, stages)
        return with_hyperparameters(learner, optimizer, {}, **own)[0].get_weights()

    try:
        usual, wanted = weights_from(learner.seed), weights_from(seed)
    except TypeError as error:
        template = "The method's builder ignores {--seed}. Give its learner seed=recipe.seed."
        raise InputError.of(template) from error
    for weight, old, new in zip(learner.weights, usual, wanted, strict=False):
        if np.array_equal(weight.numpy(), old):
            weight.assign(new)
    learner.seed = seed


def _set_replay(learner: StreamModel, method: Method, recipe: Recipe) -> None:
    if method.has_memory:
        learner.replay_batch_size = recipe.replay_batch_size
    if method.selects:
        learner.candidates = recipe.candidates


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
