"""From settings to a plan: the data read, the tasks laid out, the folder named."""

import contextlib
import dataclasses
import json
from pathlib import Path
from typing import Any

import numpy as np

from gps_keras.core.recipe import Recipe
from gps_keras.data import default_data_dir
from gps_keras.data.source import ImageSet
from gps_keras.experiments.runs.config import RunConfig
from gps_keras.experiments.runs.datasets import (
    Unseen,
    is_named_set,
    load_data,
    load_test_data,
    with_absolute_paths,
)
from gps_keras.experiments.runs.learnt import unlearnt_part
from gps_keras.experiments.runs.tasks import Task, make_tasks, read_class_order
from gps_keras.methods.plugins import load_plugin
from gps_keras.methods.settings import completed, recipe_of
from gps_keras.migrations.runs import CURRENT_RULES, Rules, rules_of
from gps_keras.storage import run_folder
from gps_keras.storage.learnt import note_if_unrecorded
from gps_keras.storage.origin import Origin
from gps_keras.utils.errors import InputError
from gps_keras.utils.messages import argument, as_flags
from gps_keras.utils.notes import notes_to
from gps_keras.utils.system import expanded
from gps_keras.utils.text import a_few, digest, refuse_lookalikes

_RUNS = Path("runs")


@dataclasses.dataclass(frozen=True)
class Plan:
    """Everything about a run that is known before TensorFlow starts.

    Attributes:
        classes: Every name by its label. Those of `earlier`, which the run continues, come first.
        identity: What decides the result. A folder resumes only under an equal one.
        notes: What the user should know about the data and the settings, a line each.
    """

    config: RunConfig
    recipe: Recipe
    classes: list[str]
    earlier: Origin | None
    rules: Rules
    folder: Path
    data: ImageSet
    tasks: list[Task]
    identity: dict[str, Any]
    notes: list[str]
    earlier_test: Unseen | None

    @property
    def batch_size(self) -> int:
        return self.config.batch_size or 1

    def class_images(self, split: str) -> dict[str, int]:
        """Of "train" or "test". An image counts once, in however many epochs it comes."""
        labels = np.concatenate([getattr(task, split).labels for task in self.tasks])
        passes = (split == "train" and self.config.epochs) or 1
        counts = np.bincount(labels, minlength=len(self.classes)) // passes
        return dict(zip(self.classes, counts.tolist(), strict=True))

    def steps(self, task: Task) -> int:
        # The images left over get no step of their own: one on so few can undo much of the task.
        return max(1, len(task.train.rows) // self.batch_size)

    def steps_before(self, task: int) -> int:
        return sum(map(self.steps, self.tasks[:task]))

    def tests_after(self, step: int) -> bool:
        """Whether an anytime test follows this step of the whole run."""
        return bool(self.config.test_every and step % self.config.test_every == 0)


def make_plan(config: RunConfig, earlier: Origin | None = None) -> Plan:
    """`earlier` is needed only where `continue_from` is not a run."""
    load_plugin(config.plugin)
    config = with_absolute_paths(config)
    config = dataclasses.replace(config, data_dir=config.data_dir or str(default_data_dir()))
    if config.continue_from:
        earlier = earlier or Origin.of_run(Path(config.continue_from))
        config = config.inheriting(earlier.settings)
    if config.output_dir:
        return _plan(config, earlier, _rules_in(expanded(config.output_dir)))
    # A default folder is named from its plan, so only that plan finds an earlier release's.
    for rules in set(map(_rules_in, _RUNS.glob("*"))) - {CURRENT_RULES}:
        with contextlib.suppress(InputError):
            if _rules_in((plan := _plan(config, earlier, rules)).folder) == rules:
                return plan
    return _plan(config, earlier, CURRENT_RULES)


def _rules_in(place: Path) -> Rules:
    return rules_of(run_folder.begun_in(place))


def _plan(config: RunConfig, earlier: Origin | None, rules: Rules) -> Plan:
    given_flip = config.flip
    config, unused = completed(config, continues=bool(earlier))
    known = earlier.classes if earlier else []
    data = load_data(config, growing=bool(known))
    if data.regrouped and not rules.groups_near_copies:
        data = load_data(config, growing=bool(known), released_split=True)
    if given_flip is None and (is_named_set(config, data) or rules.always_flips):
        config = dataclasses.replace(config, flip=True)
    notes = [*data.notes, *(f"{as_flags(x)} does not apply to {_kind(config, x)}." for x in unused)]
    config = wanted = dataclasses.replace(config, class_order=read_class_order(config, data))
    if earlier and rules.leaves_out_learnt:
        with notes_to(notes.append):
            note_if_unrecorded(earlier.folder)
            data = unlearnt_part(data, earlier.record, known, config.max_classes)
        order = [x for x in json.loads(config.class_order or "[]") if x in data.class_names]
        wanted = dataclasses.replace(config, class_order=json.dumps(order) if order else None)
    tasks, classes = make_tasks(data, wanted, known, rules)
    recipe = recipe_of(config, size := data.train.images.shape[1], len(classes))
    config = dataclasses.replace(
        config, tasks=len(tasks), buffer=recipe.buffer or None, image_size=size
    )
    earlier_test = _earlier_test(config, earlier, tasks) if earlier else None
    if earlier_test:
        notes += (f"--test_dataset: {remark}" for remark in earlier_test.notes)

    identity = _identity(config, data, earlier)
    memory = f"-k{config.buffer}-f{recipe.factor}" if config.buffer else ""
    name = f"{data.name}-{config.method}{memory}-seed{config.seed}-{digest(identity)}"
    place = expanded(config.output_dir or _RUNS / name)
    if earlier and place.resolve().is_relative_to(earlier.folder.resolve()):
        raise InputError("The run folder is inside --continue_from. Choose another --output_dir.")
    plan = Plan(
        config=dataclasses.replace(config, output_dir=str(place)),
        recipe=recipe,
        classes=classes,
        earlier=earlier,
        rules=rules,
        folder=place,
        data=data,
        tasks=tasks,
        identity=identity,
        notes=notes,
        earlier_test=earlier_test,
    )
    if (config.test_every or 0) > (steps := plan.steps_before(len(tasks))):
        raise InputError(f"--test_every is more than the run's {steps:,} steps. Lower it.")
    return plan


def _kind(config: RunConfig, unused: str) -> str:
    """What it is about the run that leaves a setting unused."""
    if unused in (argument("disjoint_share"), argument("blur")):
        return "a disjoint stream"
    return f"{config.method}" + (f" with the codec {config.codec}" * (config.codec == "dct"))


def _earlier_test(config: RunConfig, earlier: Origin, tasks: list[Task]) -> Unseen | None:
    if not config.test_dataset:
        return None
    wanted = dataclasses.replace(config, dataset=config.test_dataset, class_list=None)
    data, rows, _ = unseen = load_test_data(wanted, earlier, tasks)
    refuse_lookalikes(earlier.classes, data.class_names)
    if set(earlier.classes).isdisjoint(data.class_names[n] for n in data.test.labels[rows]):
        raise InputError(
            f"--test_dataset has none of the earlier classes, such as {a_few(earlier.classes)}."
        )
    return unseen


def _identity(config: RunConfig, data: ImageSet, earlier: Origin | None) -> dict[str, Any]:
    """Hashes stand for files, so that a run can move to another machine."""
    identity = {
        **config.deciding(),
        "dataset": data.fingerprint,
        "continue_from": earlier and run_folder.file_hash(earlier.file),
    }
    if str(config.encoder).endswith(".keras"):
        identity["encoder"] = None if earlier else run_folder.file_hash(Path(str(config.encoder)))
    return identity
