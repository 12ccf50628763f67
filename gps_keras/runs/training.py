"""Building a plan's learner, streaming its tasks, and writing what comes of it."""

import contextlib
import dataclasses
import math
import statistics
from collections.abc import Callable, Iterator
from typing import Any

import keras
import tensorflow as tf

from gps_keras.data.stream import batches
from gps_keras.evaluation.metrics import average_end_accuracy, forgetting
from gps_keras.evaluation.ncm_callback import NCMCallback
from gps_keras.learners.copies import tunable_parts, with_hyperparameters
from gps_keras.learners.learner import Learner
from gps_keras.runs import console, folder
from gps_keras.runs.checkpoint import Progress, load_checkpoint
from gps_keras.runs.environment import describe_environment, device_line, has_gpu, peak_memory
from gps_keras.runs.loading import load_learner
from gps_keras.runs.methods import find_method
from gps_keras.runs.plan import Plan
from gps_keras.runs.supervisor import Supervisor
from gps_keras.runs.tasks import Task
from gps_keras.utils.atomic import replacing
from gps_keras.utils.errors import InputError
from gps_keras.utils.hyperparameters import hyperparameters_of, parse_method_args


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
            learner, optimizer = method.build(plan.recipe), method.optimizer(plan.learning_rate)
            if values := parse_method_args(plan.config.method_args):
                learner, optimizer = with_hyperparameters(learner, optimizer, values)
    learner.add_classes(plan.classes)
    xla = plan.config.xla
    learner.compile(optimizer=optimizer, jit_compile=xla == "on" or (xla == "auto" and has_gpu()))
    if not learner.optimizer.built:
        learner.optimizer.build(learner.trainable_variables)
    if xla == "on" and not learner.jit_compile:
        raise InputError(
            "--xla=on was given, but Keras will not compile this model, as happens under "
            "TF_DETERMINISTIC_OPS. Unset that, or use --xla=off."
        )
    return learner


def train(plan: Plan, learner: Learner, write_report: Callable[..., None]) -> None:
    """Takes the run from its checkpoint, if it has one, to its end."""
    checkpoint = plan.folder / folder.CHECKPOINT
    environment = describe_environment(learner)
    console.show_plan(plan, _memory_line(learner, len(plan.classes)), device_line(environment))
    progress = Progress()
    if checkpoint.exists():
        progress = load_checkpoint(checkpoint, learner)
        task = len(progress.accuracy_matrix) + 1
        place = f"task {task}, step {progress.batches + 1}"
        console.say(f"Resuming at {place if task <= len(plan.tasks) else 'the export'}.")
    _stream_tasks(plan, learner, progress)
    # Before the exports and the report add to the peak memory.
    results = _results(plan, learner, progress, environment)

    with replacing(plan.folder / folder.MODEL) as scratch:
        learner.save(scratch)
    learner.export(plan.folder / folder.SAVED_MODEL)
    if plan.config.litert:
        learner.export(plan.folder / folder.LITERT, format="litert")
    write_report(plan, learner, results)
    folder.write_json(plan.folder / folder.RESULTS, results)
    checkpoint.unlink()


def training_batches(plan: Plan, task: Task, done: int = 0) -> tf.data.Dataset:
    """A task's batches after the first `done`."""
    stream, size = task.train, plan.batch_size
    # Offline, the images left over have had other epochs, and are dropped as in the reference.
    left = slice(done * size, plan.steps(task) * size if plan.config.epochs else None)
    return batches(stream.images, stream.rows[left], stream.labels[left], size, join_rest=True)


@contextlib.contextmanager
def _dtype_policy(name: str | None) -> Iterator[None]:
    # Layers take their policy from a global, and so does the encoder of a plug-in's method.
    previous = keras.config.dtype_policy()
    keras.config.set_dtype_policy(name or previous)
    try:
        yield
    finally:
        keras.config.set_dtype_policy(previous)


def _stream_tasks(plan: Plan, learner: Learner, progress: Progress) -> None:
    size = learner.inference_batch_size
    evaluation = NCMCallback(
        [batches(t.test.images, t.test.rows, t.test.labels, size) for t in plan.tasks], []
    )
    # One list for both, so that a checkpoint holds each row as soon as it is measured.
    evaluation.accuracy_matrix = progress.accuracy_matrix
    board = keras.callbacks.TensorBoard(str(plan.folder / folder.TENSORBOARD), write_graph=False)
    supervisor = Supervisor(plan, progress)
    with supervisor.watching():
        for index in range(len(progress.accuracy_matrix), len(plan.tasks)):
            stream = training_batches(plan, plan.tasks[index], done=progress.batches)
            stream.class_names = plan.classes
            learner.fit(
                stream,
                initial_epoch=index,
                epochs=index + 1,
                verbose=0,
                callbacks=[evaluation, board, supervisor],
            )


def _memory_line(learner: Learner, classes: int) -> str:
    memory = learner.memory
    if not memory.slots:
        return "none"
    height, width, _ = memory.codec.thumbnail_shape
    line = (
        f"{memory.budget_bytes:,} bytes (K = {memory.budget}) hold {memory.slots:,} exemplars of "
        f"{height} x {width} px, {math.prod(memory.codec.code_shape):,} bytes each"
    )
    if memory.slots < classes * memory.codec.group_size:
        unit = "mosaic" if memory.codec.group_size > 1 else "exemplar"
        line += f". That is too small for one {unit} of each class: raise --buffer"
    return line


def _results(
    plan: Plan, learner: Learner, progress: Progress, environment: dict[str, Any]
) -> dict[str, Any]:
    optimizer = getattr(learner.optimizer, "inner_optimizer", learner.optimizer)
    hyperparameters = hyperparameters_of(*tunable_parts(learner), optimizer)
    return {
        "config": {**dataclasses.asdict(plan.config), "method_args": hyperparameters},
        "given_method_args": plan.config.method_args,
        "data": {
            "name": plan.data_name,
            "fingerprint": plan.identity["dataset"],
            "complete": plan.complete,
        },
        "classes": plan.classes,
        "task_classes": [task.classes for task in plan.tasks],
        "accuracy_matrix": progress.accuracy_matrix,
        "average_end_accuracy": average_end_accuracy(progress.accuracy_matrix),
        "overall_accuracy": statistics.fmean(
            [each or 0 for each in progress.accuracy_matrix[-1]],
            [len(task.test.rows) for task in plan.tasks],
        ),
        "forgetting": forgetting(progress.accuracy_matrix),
        "train_seconds": progress.train_seconds,
        "memory": {
            "budget_bytes": learner.memory.budget_bytes,
            "used_bytes": learner.memory.used_bytes,
            "exemplars": learner.memory.exemplars,
            "extra_state_bytes": learner.extra_state_bytes,
        },
        "peak_memory": peak_memory(),
        "environment": environment,
    }
