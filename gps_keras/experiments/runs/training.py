"""Streaming a plan's tasks through its learner."""

import dataclasses
import math
from collections.abc import Iterator
from typing import Any

import keras
import numpy as np
import tensorflow as tf

from gps_keras.core.stream_model import StreamModel
from gps_keras.data.stream import batches
from gps_keras.encoders.names import READING
from gps_keras.experiments.runs import capacity, console
from gps_keras.experiments.runs.anytime import AnytimeTests
from gps_keras.experiments.runs.checkpoint import Progress, load_checkpoint, room_needed
from gps_keras.experiments.runs.ending import Ending
from gps_keras.experiments.runs.environment import describe_environment, device_line
from gps_keras.experiments.runs.plan import Plan
from gps_keras.experiments.runs.results import results_of
from gps_keras.experiments.runs.supervisor import Supervisor
from gps_keras.experiments.runs.tasks import Task
from gps_keras.gps.ncm import NCMCallback
from gps_keras.methods.building import as_built, continued_learner, encoder_name, new_learner
from gps_keras.storage import run_folder
from gps_keras.utils.atomic import why_no_room
from gps_keras.utils.errors import RunError
from gps_keras.utils.gpu_precision import bfloat16_warning
from gps_keras.utils.gpus import unused_gpu_warning
from gps_keras.utils.log import doing
from gps_keras.utils.system import convolves_in_bfloat16, has_bfloat16
from gps_keras.utils.tensors import has_gpu
from gps_keras.utils.text import size_text

_STEPS_PER_CALL_ON_A_GPU = 16


def build_learner(plan: Plan) -> StreamModel:
    """A compiled learner: a new one, or the earlier model's."""
    wanted = plan.config, plan.recipe, plan.classes, plan.config.xla
    doing("Building the learner")
    if plan.earlier:
        learner = continued_learner(plan.earlier.learner(), *wanted)
    else:
        learner = new_learner(*wanted, plan.rules.reading or READING)
    # Launching a step costs a GPU more than computing it. The weights are the same either way.
    if has_gpu() and not learner.frozen and not plan.config.test_every:
        learner.steps_per_execution = _STEPS_PER_CALL_ON_A_GPU
    return learner


def train(plan: Plan, learner: StreamModel) -> Ending:
    """Takes the run from its checkpoint, if it has one, to its last measurement."""
    plan = dataclasses.replace(plan, config=as_built(plan.config, learner))
    environment = describe_environment(learner)
    shown = dataclasses.replace(plan, notes=[*plan.notes, *_remarks(plan, learner)])
    lines = _memory_line(learner, len(plan.classes)), device_line(environment)
    console.show_plan(shown, encoder_name(plan.config, learner), *lines)
    if warning := capacity.shortage(plan, learner):
        console.say(f"Warning: {warning}")
    progress = Progress()
    if (plan.folder / run_folder.CHECKPOINT).exists():
        progress = load_checkpoint(plan, learner)
        task = len(progress.accuracy_matrix) + 1
        step = "its test" if progress.last_logs else f"step {progress.batches + 1}"
        place = f"task {task}, {step}" if task <= len(plan.tasks) else "the export"
        console.say(f"Resuming at {place}.")
    if environment["device"] not in progress.devices:
        progress.devices.append(environment["device"])
    try:
        evaluation = _stream_tasks(plan, learner, progress)
    except tf.errors.ResourceExhaustedError as error:
        # TensorFlow says the same of a full disk.
        if why_no_room(error, plan.folder, room_needed(learner)):
            raise
        raise RunError(f"Error: the device ran out of memory. {capacity.remedy(learner)}") from None
    # Before the exports and the report add to the peak memory.
    ending = Ending(plan, learner, evaluation, results_of(plan, learner, progress, environment))
    ending.measure()
    return ending


def training_batches(plan: Plan, task: Task, done: int = 0) -> tf.data.Dataset:
    """A task's batches after the first `done`."""
    stream, size = task.train, plan.batch_size
    # Offline, the images left over have had other epochs, and are dropped as in SCR's code.
    left = slice(done * size, plan.steps(task) * size if plan.config.epochs else None)
    return batches(stream.images, stream.rows[left], stream.labels[left], size, join_rest=True)


def evaluation_of(plan: Plan) -> NCMCallback:
    # Not tf.data, where starting a pipeline for each of many small tasks costs more than the test.
    tests: list[Any] = [(x.test, x.test.labels) if len(x.test) else None for x in plan.tasks]
    return NCMCallback(tests, [])


def _stream_tasks(plan: Plan, learner: StreamModel, progress: Progress) -> NCMCallback:
    evaluation = evaluation_of(plan)
    # One list for both, so that a checkpoint holds each row as soon as it is measured.
    evaluation.accuracy_matrix = progress.accuracy_matrix
    board = keras.callbacks.TensorBoard(
        str(plan.folder / run_folder.TENSORBOARD), write_graph=False
    )
    supervisor = Supervisor(plan, progress)
    # TensorBoard takes only scalars, and a plug-in's metric may have a value for each class.
    means = keras.callbacks.LambdaCallback(
        on_epoch_end=lambda _, logs: logs.update({n: np.mean(x) for n, x in logs.items()})
    )
    anytime = [AnytimeTests(plan, progress, evaluation)] if plan.config.test_every else []
    callbacks = [evaluation, *anytime, means, board, supervisor]
    with supervisor.watching():
        for index in range(len(progress.accuracy_matrix), len(plan.tasks)):
            stream = training_batches(plan, plan.tasks[index], done=progress.batches)
            stream.class_names = plan.classes
            supervisor.begin_task(index, len(stream))
            if progress.last_logs:
                _end_task(learner, callbacks, index, dict(progress.last_logs))
            else:
                epochs = {"initial_epoch": index, "epochs": index + 1}
                learner.fit(stream, verbose=0, callbacks=callbacks, all_new=True, **epochs)
            supervisor.end_task()
    return evaluation


def _end_task(
    learner: StreamModel, callbacks: list[keras.callbacks.Callback], index: int, logs: dict
) -> None:
    """What `fit` does after its last step, for a run that was stopped there."""
    doing(f"Testing after task {index + 1}")
    hooks = keras.callbacks.CallbackList(callbacks, model=learner)
    hooks.on_train_begin()
    learner.optimizer.finalize_variable_values(learner.trainable_weights)
    learner.end_task()
    hooks.on_epoch_end(index, logs)
    hooks.on_train_end(logs)


def _remarks(plan: Plan, learner: StreamModel) -> Iterator[str]:
    if layers := getattr(learner.encoder, "layers_read", None):
        yield f"The encoder is read at these layers: {', '.join(layers)}."
    if plan.config.stream == "blurry" and learner.uses_task_ends:
        yield (
            f"{plan.config.method} needs to know where tasks end, which a blurry stream does not "
            f"say. It is told of the {len(plan.tasks)} nominal ends, though classes cross them."
        )
    has_it = has_gpu() or (has_bfloat16() if learner.frozen else convolves_in_bfloat16())
    if plan.config.precision == "mixed_bfloat16" and not has_it:
        yield "This processor cannot compute in bfloat16, so --precision makes the run slower."
    if plan.config.precision == "mixed_bfloat16" and (warning := bfloat16_warning()):
        yield warning
    if not has_gpu() and (warning := unused_gpu_warning()):
        yield warning


def _memory_line(learner: StreamModel, classes: int) -> str:
    if not (memory := learner.replay_buffer()):
        return "none"
    height, width, _ = memory.codec.thumbnail_shape
    line = (
        f"{size_text(memory.budget_bytes)} (K = {memory.budget}) hold {memory.slots:,} images "
        f"of {height} x {width} px, {math.prod(memory.codec.code_shape):,} bytes each"
    )
    if memory.slots < classes * memory.codec.group_size:
        unit = "mosaic" if memory.codec.group_size > 1 else "image"
        line += f". That is too small for one {unit} of each class: raise --buffer"
    return line
