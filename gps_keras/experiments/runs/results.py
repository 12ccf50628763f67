"""What is measured at the end of a run, and the content of its results.json."""

import dataclasses
import json
import statistics
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from gps_keras.core.metrics import average_end_accuracy, forgetting
from gps_keras.core.scorecard import Scorecard, scorecards
from gps_keras.core.stream_model import StreamModel
from gps_keras.data.source import ImageSet
from gps_keras.experiments.runs import console
from gps_keras.experiments.runs.checkpoint import Progress
from gps_keras.experiments.runs.config import RunConfig
from gps_keras.experiments.runs.environment import peak_memory
from gps_keras.experiments.runs.plan import Plan
from gps_keras.experiments.runs.tasks import Task
from gps_keras.exporters.formats import MOST_COMPARED, export
from gps_keras.gps.ncm import NCMCallback
from gps_keras.methods.building import encoder_name
from gps_keras.methods.tuning import all_hyperparameters, own_optimizer
from gps_keras.storage import run_folder
from gps_keras.utils.arrays import batched
from gps_keras.utils.hyperparameters import format_method_args
from gps_keras.utils.text import refuse_lookalikes, size_text


def results_of(
    plan: Plan, learner: StreamModel, progress: Progress, environment: dict[str, Any]
) -> dict[str, Any]:
    optimizer = own_optimizer(learner)
    hyperparameters, buffer = all_hyperparameters(learner, optimizer), learner.replay_buffer()
    described = optimizer.get_config() | {"name": type(optimizer).__name__}
    curve = progress.anytime_curve
    return {
        "config": {**plan.config.as_stored(), "method_args": _plain(hyperparameters)},
        "given_method_args": format_method_args(plan.config.method_args),
        "data": {
            "name": plan.data.name,
            "fingerprint": plan.data.fingerprint,
            "complete": plan.data.paper_tasks is not None,
        },
        "classes": plan.classes,
        "class_images": plan.class_images("train"),
        "task_classes": [task.classes for task in plan.tasks],
        "accuracy_matrix": progress.accuracy_matrix,
        "average_end_accuracy": average_end_accuracy(progress.accuracy_matrix),
        "forgetting": forgetting(progress.accuracy_matrix),
        "anytime_accuracy": statistics.fmean(x for _, x in curve) if curve else None,
        "anytime_curve": curve,
        "uses_task_ends": learner.uses_task_ends,
        "train_seconds": progress.train_seconds,
        "memory": {
            **{n: getattr(buffer, n, 0) for n in ("budget_bytes", "used_bytes", "exemplars")},
            "extra_state_bytes": learner.extra_state_bytes,
        },
        "state_bytes": learner.state_bytes,
        "encoder": {
            "name": Path(encoder_name(plan.config, learner)).name,
            **getattr(learner.encoder, "origin", {}),
        },
        "optimizer": None if learner.frozen else _plain(described),
        "peak_memory": peak_memory(progress.peak_memory),
        "environment": environment | {"device": " and ".join(progress.devices)},
        "sha256": run_folder.recorded_hashes(plan.folder),
    }


def _plain(values: dict[str, Any]) -> dict[str, Any]:
    """As strict JSON holds them. A plug-in's may be arrays, objects or infinite."""
    text = json.dumps(values, default=lambda x: x.tolist() if hasattr(x, "tolist") else str(x))
    return json.loads(text, parse_constant=str)


def final_scorecard(plan: Plan, learner: StreamModel, evaluation: NCMCallback) -> Scorecard:
    """From the features of the last test, where this process made it."""
    learner.update_readout()
    evaluation.set_model(learner)
    features = (rows for n in range(len(plan.tasks)) for rows, _ in evaluation.test_features(n))
    labels = np.concatenate([task.test.labels for task in plan.tasks])
    test, rows = plan.tasks[0].test, np.concatenate([task.test.rows for task in plan.tasks])

    def picture(n: int) -> tuple[np.ndarray, str]:
        return test.images[rows[n]], test.origins[rows[n]] if test.origins else ""

    named = learner.class_names, learner.classifier()
    return scorecards([named], features, np.array(plan.classes)[labels], picture)[0]


def final_figures(card: Scorecard) -> dict[str, Any]:
    figures = card.figures()
    return {
        "test_images": figures["images"],
        "overall_accuracy": figures["accuracy"],
        **{name: figures[name] for name in ("balanced_accuracy", "accepted", "calibration_error")},
        "class_accuracy": {name: each["accuracy"] for name, each in figures["classes"].items()},
    }


def earlier_classes(plan: Plan, learner: StreamModel) -> dict[str, Any] | None:
    """The accuracy on --test_dataset's images of earlier classes, before and after this run."""
    if not (plan.earlier and plan.earlier_test):
        return None
    earlier, (data, rows, _) = plan.earlier.learner(), plan.earlier_test
    groups = [[learner, earlier]] if learner.frozen else [[learner], [earlier]]
    after, before = (card for group in groups for card in score_test_split(group, data, rows))
    old, new = before.figures(), dataclasses.replace(after, learnt=before.learnt).figures()
    return {
        "images": old["images"],
        "before": old["accuracy"],
        "after": new["accuracy"],
        "classes": {
            name: {"before": each["accuracy"], "after": new["classes"][name]["accuracy"]}
            for name, each in old["classes"].items()
        },
    }


def write_litert(config: RunConfig, run: Path, learner: StreamModel, tasks: Sequence[Task]) -> None:
    """Writes the LiteRT models that the flags ask for. Of a smaller one, says how good it is."""
    if config.litert and not (run / run_folder.LITERT).exists():
        export(learner.exportable(), run / run_folder.LITERT, "litert")
    if not config.quantize:
        return
    file = run / run_folder.quantized(config.quantize)
    written = export(learner.exportable(), file, "litert", config.quantize)
    line = f"{file.name} has {size_text(file.stat().st_size)}"
    if rows := [row for task in tasks for row in task.test.rows]:
        some = np.random.default_rng(0).permutation(rows)[:MOST_COMPARED]
        batches = [tasks[0].test.images[each] for each in batched(some, 16)]
        scores = np.concatenate([learner.readout(learner.features_on_batch(x)) for x in batches])
        share = np.mean(np.concatenate(list(map(written.labels, batches))) == scores.argmax(1))
        line += f", and agrees with the live model on {share:.1%} of {len(some):,} test images"
    console.say(f"{line}.")


def score_test_split(
    learners: Sequence[StreamModel], data: ImageSet, rows: np.ndarray
) -> list[Scorecard]:
    """The learners must have equal encoders, since only the first one's runs."""
    first, test = learners[0], data.test
    size = first.inference_batch_size
    refuse_lookalikes(first.class_names, data.class_names)
    batches = (test.images[rows[n : n + size]] for n in range(0, len(rows), size))
    return scorecards(
        [(learner.class_names, learner.classifier()) for learner in learners],
        map(first.features_on_batch, batches),
        np.array(data.class_names)[test.labels[rows]],
        lambda n: (test.images[rows[n]], test.origins[rows[n]]),
    )
