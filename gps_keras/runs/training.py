"""Streaming a plan's tasks through its learner, and writing what comes of it."""

import math
from collections.abc import Callable

import keras
import tensorflow as tf

from gps_keras.data.stream import batches
from gps_keras.evaluation.ncm_callback import NCMCallback
from gps_keras.learners.learner import Learner
from gps_keras.runs import capacity, console, folder
from gps_keras.runs.checkpoint import Progress, load_checkpoint
from gps_keras.runs.datasets import learnt_hashes, write_learnt
from gps_keras.runs.environment import describe_environment, device_line
from gps_keras.runs.plan import Plan
from gps_keras.runs.results import earlier_classes, final_scorecard, results_of, write_litert
from gps_keras.runs.supervisor import Supervisor
from gps_keras.runs.tasks import Task
from gps_keras.utils.atomic import replacing
from gps_keras.utils.errors import RunError


def train(plan: Plan, learner: Learner, write_report: Callable[..., None]) -> None:
    """Takes the run from its checkpoint, if it has one, to its end."""
    checkpoint = plan.folder / folder.CHECKPOINT
    environment = describe_environment(learner)
    console.show_plan(plan, _memory_line(learner, len(plan.classes)), device_line(environment))
    if warning := capacity.shortage(plan, learner):
        console.say(f"Warning: {warning}")
    progress = Progress()
    if checkpoint.exists():
        progress = load_checkpoint(checkpoint, learner)
        task = len(progress.accuracy_matrix) + 1
        place = f"task {task}, step {progress.batches + 1}"
        console.say(f"Resuming at {place if task <= len(plan.tasks) else 'the export'}.")
    if environment["device"] not in progress.devices:
        progress.devices.append(environment["device"])
    try:
        evaluation = _stream_tasks(plan, learner, progress)
    except tf.errors.ResourceExhaustedError as error:
        if "OOM" not in error.message and "memory" not in error.message:
            raise
        raise RunError(f"Error: the device ran out of memory. {capacity.remedy(learner)}") from None
    # Before the exports and the report add to the peak memory.
    results = results_of(plan, learner, progress, environment)
    card = final_scorecard(plan, learner, evaluation)
    figures = card.figures()
    results |= {
        "overall_accuracy": figures["accuracy"],
        **{name: figures[name] for name in ("balanced_accuracy", "accepted", "calibration_error")},
        "class_accuracy": {name: each["accuracy"] for name, each in figures["classes"].items()},
        "earlier_classes": earlier_classes(plan, learner),
    }

    with replacing(plan.folder / folder.MODEL) as scratch:
        learner.save(scratch)
    write_learnt(
        plan.folder, learnt_hashes(plan.earlier_model and plan.earlier_model.parent, plan.tasks)
    )
    learner.export(plan.folder / folder.SAVED_MODEL)
    results["sha256"] = folder.model_hashes(plan.folder)
    if comparison := write_litert(plan, learner):
        console.say(comparison)
    write_report(plan, learner, results, card)
    folder.write_json(plan.folder / folder.RESULTS, results)
    checkpoint.unlink()


def training_batches(plan: Plan, task: Task, done: int = 0) -> tf.data.Dataset:
    """A task's batches after the first `done`."""
    stream, size = task.train, plan.batch_size
    # Offline, the images left over have had other epochs, and are dropped as in the reference.
    left = slice(done * size, plan.steps(task) * size if plan.config.epochs else None)
    return batches(stream.images, stream.rows[left], stream.labels[left], size, join_rest=True)


def _stream_tasks(plan: Plan, learner: Learner, progress: Progress) -> NCMCallback:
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
    return evaluation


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
