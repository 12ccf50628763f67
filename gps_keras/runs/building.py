"""The learner that a plan asks for."""

import contextlib
import dataclasses
from collections.abc import Iterator
from typing import Any

import keras

from gps_keras.learners.copies import with_hyperparameters
from gps_keras.learners.learner import Learner
from gps_keras.learners.registry import Method
from gps_keras.networks.encoder_names import PATCHES, is_pretrained
from gps_keras.networks.patches import PatchBank
from gps_keras.networks.pretrained import load_backbone
from gps_keras.runs.loading import load_learner
from gps_keras.runs.methods import find_method
from gps_keras.runs.plan import Plan
from gps_keras.utils.errors import InputError
from gps_keras.utils.hyperparameters import parse_method_args
from gps_keras.utils.tensors import has_gpu


def build_learner(plan: Plan) -> Learner:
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
        with _dtype_policy(plan.config.precision):
            learner, optimizer = _new_learner(plan, method)
    learner.add_classes(plan.classes)
    xla = plan.config.xla
    suits_xla = has_gpu() or (learner.frozen and getattr(learner.encoder, "is_transformer", False))
    learner.compile(optimizer=optimizer, jit_compile=xla == "on" or (xla == "auto" and suits_xla))
    if not learner.optimizer.built:
        learner.optimizer.build(learner.trainable_variables)
    if xla == "on" and not learner.jit_compile:
        raise InputError(
            "--xla=on was given, but Keras will not compile this model, as happens under "
            "TF_DETERMINISTIC_OPS. Unset that, or use --xla=off."
        )
    return learner


def _new_learner(plan: Plan, method: Method) -> tuple[Learner, keras.Optimizer]:
    config, recipe = plan.config, plan.recipe
    name, scaling = str(config.encoder), config.encoder_scaling
    if name == PATCHES:
        recipe = dataclasses.replace(recipe, encoder=PatchBank(seed=recipe.seed))
    elif method.frozen:
        recipe = dataclasses.replace(
            recipe, encoder=load_backbone(name, recipe.image_shape, scaling)
        )
    learner, optimizer = method.build(recipe), method.optimizer(plan.learning_rate)
    arguments: dict[str, Any] = {} if config.flip else {"flip": False}
    if is_pretrained(name) and not method.frozen:
        shape, outputs = learner.memory.codec.input_shape, len(learner.output_shapes)
        arguments["encoder"] = load_backbone(name, shape, scaling, outputs)
    values = parse_method_args(config.method_args)
    if values or arguments:
        return with_hyperparameters(learner, optimizer, values, **arguments)
    return learner, optimizer


@contextlib.contextmanager
def _dtype_policy(name: str | None) -> Iterator[None]:
    # Layers take their policy from a global, and so does the encoder of a plug-in's method.
    previous = keras.config.dtype_policy()
    keras.config.set_dtype_policy(name or previous)
    try:
        yield
    finally:
        keras.config.set_dtype_policy(previous)
