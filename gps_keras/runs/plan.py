"""From settings to a plan: the data read, every default filled in, the tasks laid out."""

import dataclasses
import importlib.util
import math
from pathlib import Path
from typing import Any

import psutil

from gps_keras.data import default_data_dir
from gps_keras.learners.registry import Method, Recipe
from gps_keras.networks.encoder_names import (
    DEFAULT_FROZEN,
    EXTRA,
    FROM_SCRATCH,
    PATCHES,
    default_image_size,
    is_pretrained,
)
from gps_keras.runs import methods
from gps_keras.runs.config import RunConfig
from gps_keras.runs.datasets import (
    Unseen,
    load_data,
    load_test_data,
    overlap_notes,
    with_absolute_paths,
)
from gps_keras.runs.folder import file_hash, find_model, read_results, read_settings
from gps_keras.runs.tasks import Task, make_tasks, read_class_order
from gps_keras.utils.errors import InputError
from gps_keras.utils.system import expanded
from gps_keras.utils.text import digest, refuse_lookalikes, some

_CHOICES = ("method_args", "encoder", "encoder_scaling", "flip")
_FIXED_BY_EARLIER_RUN = ("method", "image_size", "buffer", "factor", "precision", *_CHOICES)
# A larger step undoes what the weights had learnt.
_PRETRAINED_RATE = 0.1
_DEFAULTED_BY_EARLIER_RUN = ("batch_size", "replay_batch_size", "learning_rate", "epochs")
_CANDIDATES_PER_REPLAYED = 5


@dataclasses.dataclass(frozen=True)
class Plan:
    """Everything about a run that is known before TensorFlow starts.

    Attributes:
        complete: Whether the data is one of the paper's sets, with all its images.
        classes: Every name by its label, those of an earlier run first.
        identity: What decides the result. A folder resumes only under an equal one.
        notes: What the user should know about the data and the settings, a line each.
    """

    config: RunConfig
    method: str
    recipe: Recipe
    batch_size: int
    learning_rate: float
    folder: Path
    earlier_model: Path | None
    data_name: str
    splits: str
    complete: bool
    classes: list[str]
    tasks: list[Task]
    identity: dict[str, Any]
    notes: list[str]
    earlier_test: Unseen | None

    def steps(self, task: Task) -> int:
        # The images left over get no step of their own: one on so few can undo much of the task.
        return max(1, len(task.train.rows) // self.batch_size)


def make_plan(config: RunConfig) -> Plan:
    config = with_absolute_paths(config)
    config = dataclasses.replace(config, data_dir=config.data_dir or str(default_data_dir()))
    earlier_model, known = None, []
    if config.continue_from:
        earlier = read_results(Path(config.continue_from))
        earlier_model, known = find_model(Path(config.continue_from)), earlier["classes"]
        config = _inherit(config, read_settings(earlier))
    method_name = config.method or methods.DEFAULT_METHOD
    method = methods.find_method(method_name, config.plugin)
    config, unused = _with_method_defaults(_with_encoder(config, method), method)
    if unused and method.frozen:
        raise InputError(
            f"{unused[0]} means nothing to {method_name}, which stores no image and trains no "
            "weight. Leave it out."
        )
    data = load_data(config, min_classes=1 if known else 2)
    config = dataclasses.replace(config, class_order=read_class_order(config, data))
    tasks, classes = make_tasks(data, config, known)

    size = data.train.images.shape[1]
    recipe = Recipe(
        image_shape=(size, size, 3),
        classes=len(classes),
        buffer=(config.buffer or len(classes)) if method.has_memory else 0,
        factor=config.factor or 1,
        replay_batch_size=config.replay_batch_size or 0,
        seed=config.seed,
        candidates=config.candidates or 0,
    )
    if recipe.factor > size:
        raise InputError(
            f"--factor={recipe.factor} is larger than the images, which are {size} px. "
            "Lower it, or raise --image_size."
        )
    budget = recipe.buffer * math.prod(recipe.image_shape)
    if budget > psutil.virtual_memory().total:
        raise InputError(
            f"--buffer={recipe.buffer} is {budget / 1e9:,.0f} GB, more than this machine has. "
            "It counts images, not bytes."
        )
    notes = [*data.notes, *(f"{flag} does not apply to {method_name}." for flag in unused)]
    notes += overlap_notes(earlier_model.parent, tasks) if earlier_model else ()
    earlier_test = None
    if earlier_model and config.test_dataset:
        wanted = dataclasses.replace(config, dataset=config.test_dataset, class_list=None)
        earlier_test = load_test_data(wanted, earlier_model.parent, tasks)
        tested, rows, remarks = earlier_test
        notes += (f"--test_dataset: {remark}" for remark in remarks)
        refuse_lookalikes(known, tested.class_names)
        if set(known).isdisjoint(tested.class_names[n] for n in tested.test.labels[rows]):
            raise InputError(
                f"--test_dataset has none of the earlier classes, such as {some(known)}."
            )
    config = dataclasses.replace(
        config, method=method_name, buffer=recipe.buffer or None, tasks=len(tasks), image_size=size
    )
    identity = {
        **config.deciding(),
        "dataset": data.fingerprint,
        "continue_from": earlier_model and file_hash(earlier_model),
    }
    if str(config.encoder).endswith(".keras"):
        identity["encoder"] = None if earlier_model else file_hash(Path(str(config.encoder)))
    memory = f"-k{recipe.buffer}-f{recipe.factor}" if method.has_memory else ""
    name = f"{data.name}-{method_name}{memory}-seed{config.seed}-{digest(identity)}"
    folder = expanded(config.output_dir or Path("runs") / name)
    if earlier_model and folder.resolve().is_relative_to(earlier_model.parent.resolve()):
        raise InputError("The run folder is inside --continue_from. Choose another --output_dir.")
    return Plan(
        config=dataclasses.replace(config, output_dir=str(folder)),
        method=method_name,
        recipe=recipe,
        batch_size=config.batch_size or method.batch_size,
        learning_rate=config.learning_rate or method.learning_rate,
        folder=folder,
        earlier_model=earlier_model,
        data_name=data.name,
        splits=data.splits,
        complete=data.paper_tasks is not None,
        classes=classes,
        tasks=tasks,
        identity=identity,
        notes=notes,
        earlier_test=earlier_test,
    )


def _inherit(config: RunConfig, earlier: dict[str, Any]) -> RunConfig:
    earlier = {"encoder": FROM_SCRATCH, "flip": True} | earlier
    for name in _FIXED_BY_EARLIER_RUN:
        applies = earlier.get(name) or name in _CHOICES
        if applies and getattr(config, name) not in (None, earlier.get(name)):
            raise InputError(
                f"--{name}={getattr(config, name)} differs from the run in --continue_from, "
                f"which has {earlier.get(name)}. Leave --{name} out."
            )
    names: tuple[str, ...] = _FIXED_BY_EARLIER_RUN + _DEFAULTED_BY_EARLIER_RUN
    if config.replay_batch_size is None:
        names += ("candidates",)
    settings: dict[str, Any] = {n: earlier.get(n) for n in names if getattr(config, n) is None}
    return dataclasses.replace(config, **settings)


def _with_encoder(config: RunConfig, method: Method) -> RunConfig:
    """Refuses an encoder that cannot work, before any image is decoded."""
    encoder = config.encoder or (DEFAULT_FROZEN if method.frozen else FROM_SCRATCH)
    if encoder == (FROM_SCRATCH if method.frozen else PATCHES):
        raise InputError(
            f"--encoder={encoder} does not suit this method. slda and slda_plus need {PATCHES} "
            f"or a pretrained network, and the others {FROM_SCRATCH} or a pretrained network."
        )
    if config.encoder_scaling and not is_pretrained(encoder):
        raise InputError("--encoder_scaling is for a pretrained --encoder. Leave it out.")
    if is_pretrained(encoder) and not config.continue_from:
        # A preset would infer and export in 16 bits too, and a file would keep its own types.
        if config.precision not in (None, "float32"):
            raise InputError(f"--precision is for --encoder={FROM_SCRATCH} alone. Leave it out.")
        if encoder.endswith(".keras") and not Path(encoder).is_file():
            raise InputError(f"--encoder={encoder} does not exist. Check the path.")
        if not encoder.endswith(".keras") and not importlib.util.find_spec("keras_hub"):
            raise InputError(f"--encoder={encoder} needs KerasHub. {EXTRA}")
    size = config.image_size or default_image_size(encoder)
    return dataclasses.replace(
        config, encoder=encoder, image_size=size, flip=config.flip is not False
    )


def _with_method_defaults(config: RunConfig, method: Method) -> tuple[RunConfig, list[str]]:
    """Also returns the flags that were given and do not apply to the method."""
    rate = float(
        f"{method.learning_rate * (_PRETRAINED_RATE if is_pretrained(config.encoder) else 1):.12g}"
    )
    replay = config.replay_batch_size or method.replay_batch_size or 0
    settings: dict[str, Any] = {
        "buffer": config.buffer,
        "factor": config.factor or methods.DEFAULT_FACTOR,
        "batch_size": config.batch_size or method.batch_size,
        "replay_batch_size": replay,
        "candidates": config.candidates or _CANDIDATES_PER_REPLAYED * replay,
        "epochs": config.epochs or method.epochs,
        "precision": config.precision or "float32",
        "learning_rate": config.learning_rate or rate,
        **methods.fixed_settings(method),
    }
    if settings["candidates"] and settings["candidates"] < replay:
        raise InputError(
            f"--candidates={config.candidates} is fewer than the {replay} images to replay. "
            "Raise it."
        )
    unused = [
        f"--{name}"
        for name, value in settings.items()
        if getattr(config, name) not in (None, value)
    ]
    return dataclasses.replace(config, **settings), unused
