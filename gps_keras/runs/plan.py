"""From settings to a plan: the data read, the tasks laid out, the folder named."""

import contextlib
import dataclasses
import json
import math
from pathlib import Path
from typing import Any

from gps_keras.data import default_data_dir
from gps_keras.runs import folder
from gps_keras.runs.config import RunConfig
from gps_keras.runs.datasets import Unseen, load_data, load_test_data, with_absolute_paths
from gps_keras.runs.learnt import read_record, unlearnt_part
from gps_keras.runs.loading import earlier_model
from gps_keras.runs.settings import Setup, completed, inherited, setup_of
from gps_keras.runs.tasks import Task, default_task_count, make_tasks, read_class_order
from gps_keras.utils.errors import InputError
from gps_keras.utils.system import expanded
from gps_keras.utils.text import digest, refuse_lookalikes, some

_RUNS = Path("runs")


@dataclasses.dataclass(frozen=True)
class Plan(Setup):
    """Everything about a run that is known before TensorFlow starts.

    Attributes:
        complete: Whether the data is one of the paper's sets, with all its images.
        identity: What decides the result. A folder resumes only under an equal one.
        notes: What the user should know about the data and the settings, a line each.
    """

    folder: Path
    data_name: str
    splits: str
    complete: bool
    tasks: list[Task]
    identity: dict[str, Any]
    notes: list[str]
    earlier_test: Unseen | None

    def steps(self, task: Task) -> int:
        # The images left over get no step of their own: one on so few can undo much of the task.
        return max(1, len(task.train.rows) // self.batch_size)


def make_plan(config: RunConfig) -> Plan:
    """A run that began before format 3 keeps the split and the stream that it had."""
    places = [expanded(config.output_dir)] if config.output_dir else _RUNS.glob("*")
    if identities := [x for place in places if (x := folder.released_identity(place))]:
        with contextlib.suppress(InputError):
            plan = _plan(config, released=True)
            if plan.identity in identities and folder.released_identity(plan.folder):
                return plan
    return _plan(config, released=False)


def _plan(config: RunConfig, released: bool) -> Plan:
    config = with_absolute_paths(config)
    config = dataclasses.replace(config, data_dir=config.data_dir or str(default_data_dir()))
    earlier: Path | None = None
    known: list[str] = []
    if config.continue_from:
        earlier, settings, known = earlier_model(Path(config.continue_from))
        config = inherited(config, settings)
    config, unused = completed(config)
    data = load_data(config, growing=bool(known))
    if released and data.regrouped:
        data = load_data(config, growing=bool(known), released_split=True)
    notes = [*data.notes, *(f"{flag} does not apply to {config.method}." for flag in unused)]
    config = wanted = dataclasses.replace(config, class_order=read_class_order(config, data))
    if earlier and not released:
        record = read_record(earlier.parent, notes.append)
        data = unlearnt_part(data, record, known, config.max_classes, notes.append)
        order = [x for x in json.loads(config.class_order or "[]") if x in data.class_names]
        wanted = dataclasses.replace(config, class_order=json.dumps(order) if order else None)
    if released and not config.tasks:
        first = config.first_task_classes or 0
        count = default_task_count(len(data.class_names[: config.max_classes]) - first, math.inf)
        wanted = dataclasses.replace(config, tasks=max(1, count + bool(first)))
    tasks, classes = make_tasks(data, wanted, known)
    config = dataclasses.replace(config, tasks=len(tasks))
    setup = setup_of(config, data.train.images.shape[1], classes, earlier)
    config, recipe, earlier_test = setup.config, setup.recipe, None
    if earlier and config.test_dataset:
        wanted = dataclasses.replace(config, dataset=config.test_dataset, class_list=None)
        tested, rows, remarks = earlier_test = load_test_data(wanted, earlier.parent, tasks)
        notes += (f"--test_dataset: {remark}" for remark in remarks)
        refuse_lookalikes(known, tested.class_names)
        if set(known).isdisjoint(tested.class_names[n] for n in tested.test.labels[rows]):
            raise InputError(
                f"--test_dataset has none of the earlier classes, such as {some(known)}."
            )
    identity = {
        **config.deciding(),
        "dataset": data.fingerprint,
        "continue_from": earlier and folder.file_hash(earlier),
    }
    if str(config.encoder).endswith(".keras"):
        identity["encoder"] = None if earlier else folder.file_hash(Path(str(config.encoder)))
    memory = f"-k{recipe.buffer}-f{recipe.factor}" if recipe.buffer else ""
    name = f"{data.name}-{config.method}{memory}-seed{config.seed}-{digest(identity)}"
    place = expanded(config.output_dir or _RUNS / name)
    if earlier and place.resolve().is_relative_to(earlier.parent.resolve()):
        raise InputError("The run folder is inside --continue_from. Choose another --output_dir.")
    config = dataclasses.replace(config, output_dir=str(place))
    return Plan(
        **vars(dataclasses.replace(setup, config=config)),
        folder=place,
        data_name=data.name,
        splits=data.splits,
        complete=data.paper_tasks is not None,
        tasks=tasks,
        identity=identity,
        notes=notes,
        earlier_test=earlier_test,
    )
