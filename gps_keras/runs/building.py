"""The learner that a plan asks for."""

import dataclasses
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import keras

import gps_keras.baselines  # noqa: F401 (importing a method registers it)
from gps_keras.learners import gps_plus, scr, slda_plus  # noqa: F401
from gps_keras.learners.copies import with_hyperparameters
from gps_keras.learners.registry import Method
from gps_keras.learners.stream_model import StreamModel
from gps_keras.networks.backbones import FIRST_READING
from gps_keras.networks.encoder_names import is_pretrained
from gps_keras.networks.encoders import named_encoder
from gps_keras.networks.pretrained import load_backbone
from gps_keras.runs.folder import released_identity
from gps_keras.runs.loading import load_learner
from gps_keras.runs.methods import find_method
from gps_keras.runs.settings import Setup
from gps_keras.utils.errors import InputError
from gps_keras.utils.hyperparameters import parse_method_args
from gps_keras.utils.tensors import dtype_policy


def build_learner(plan: Setup) -> StreamModel:
    """A compiled learner: a new one, or the earlier run's with room for the new classes."""
    method = find_method(plan.method)
    if plan.earlier_model:
        learner = load_learner(plan.earlier_model)
        if learner.max_classes and learner.max_classes < len(plan.classes):
            learner = learner.with_max_classes(len(plan.classes))
        learner.seed = plan.recipe.seed
        if method.has_memory:
            learner.replay_batch_size = plan.recipe.replay_batch_size
        if method.selects:
            learner.candidates = plan.recipe.candidates
        optimizer = learner.optimizer
        optimizer.learning_rate = plan.learning_rate
    else:
        with dtype_policy(None if method.frozen else plan.config.precision):
            learner, optimizer = _new_learner(plan, method)
    learner.add_classes(plan.classes)
    xla = plan.config.xla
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


def _new_learner(plan: Setup, method: Method) -> tuple[StreamModel, keras.Optimizer]:
    config, recipe = plan.config, plan.recipe
    if method.frozen:
        recipe = dataclasses.replace(recipe, encoder=_encoder(plan, recipe.image_shape))
    learner, optimizer = method.build(recipe), method.optimizer(plan.learning_rate)
    arguments: dict[str, Any] = {} if config.flip else {"flip": False}
    if method.frozen and config.precision != "float32":
        arguments["precision"] = config.precision
    if is_pretrained(config.encoder) and not method.frozen:
        arguments["encoder"] = _encoder(plan, learner.encoder_shape, len(learner.output_shapes))
    values = parse_method_args(config.method_args)
    if values or arguments:
        return with_hyperparameters(learner, optimizer, values, **arguments)
    return learner, optimizer


def _encoder(plan: Setup, shape: Sequence[int], outputs: int | None = None) -> keras.Layer:
    """A checkpoint from before format 3 needs the layers that were read then."""
    config, name = plan.config, str(plan.config.encoder)
    if is_pretrained(name) and config.output_dir and released_identity(Path(config.output_dir)):
        return load_backbone(name, shape, config.encoder_scaling, outputs, FIRST_READING)
    return named_encoder(name, shape, plan.recipe.seed, config.encoder_scaling, outputs)
