"""The GPS paper's tables (arXiv 2504.10409), and which runs followed its protocol."""

import dataclasses
from collections.abc import Iterable, Iterator
from typing import NamedTuple

from gps_keras.data.catalog import NAMED_SETS
from gps_keras.experiments.reports.record import FinishedRun
from gps_keras.methods.settings import CANDIDATES_PER_REPLAYED
from gps_keras.methods.table import BUILT_IN

_BUDGETS = {
    "mini_imagenet": (100, 200, 500),
    "cifar100": (100, 200, 500),
    "tiny_imagenet": (200, 400, 1000),
}
# A row has the mean and standard deviation of ten runs, in percent, for each budget. A method
# without a memory has one pair.
_MAIN_TABLE = {
    "mini_imagenet": {
        "finetune": [(4.2, 0.3)],
        "iid": [(47.7, 0.2)],
        "lwf": [(9.6, 0.6)],
        "ewc": [(4.7, 0.5)],
        "agem": [(5.0, 0.4), (5.2, 0.4), (5.0, 0.5)],
        "er": [(5.6, 0.6), (6.0, 0.4), (7.1, 1.1)],
        "mir": [(6.1, 0.5), (6.7, 0.3), (8.6, 1.1)],
        "aser": [(7.2, 0.4), (8.8, 0.5), (12.0, 0.8)],
        "scr": [(8.2, 0.4), (11.3, 0.5), (18.3, 0.7)],
        "dvc": [(9.0, 0.4), (10.3, 0.9), (14.9, 1.3)],
        "pcr": [(8.5, 1.1), (10.0, 1.1), (14.5, 1.1)],
        "ssd": [(10.3, 0.6), (13.4, 0.6), (19.8, 0.4)],
        "gps": [(11.7, 0.5), (15.4, 0.7), (21.2, 0.7)],
    },
    "cifar100": {
        "finetune": [(5.8, 0.2)],
        "iid": [(50.2, 0.3)],
        "lwf": [(12.2, 0.6)],
        "ewc": [(5.2, 0.4)],
        "agem": [(5.7, 0.4), (5.9, 0.4), (5.9, 0.3)],
        "er": [(7.2, 0.4), (7.4, 0.5), (9.4, 0.6)],
        "mir": [(7.3, 0.5), (7.6, 0.4), (10.0, 0.5)],
        "aser": [(7.8, 0.2), (8.4, 0.5), (11.0, 0.4)],
        "scr": [(9.1, 0.4), (12.1, 0.7), (19.7, 0.4)],
        "dvc": [(10.6, 0.6), (13.6, 0.7), (19.1, 0.9)],
        "pcr": [(10.6, 1.0), (13.3, 0.6), (19.6, 0.6)],
        "ssd": [(9.5, 0.4), (13.7, 0.5), (22.2, 0.6)],
        "gps": [(11.2, 1.0), (15.4, 0.9), (18.7, 1.3)],
    },
    "tiny_imagenet": {
        "finetune": [(2.3, 0.2)],
        "iid": [(25.9, 0.4)],
        "lwf": [(6.0, 0.3)],
        "ewc": [(2.1, 0.3)],
        "agem": [(2.8, 0.2), (3.0, 0.2), (2.6, 0.3)],
        "er": [(3.2, 0.2), (3.2, 0.3), (3.6, 0.4)],
        "mir": [(3.6, 0.2), (3.9, 0.3), (4.6, 0.6)],
        "aser": [(3.7, 0.2), (5.8, 0.3), (8.4, 0.7)],
        "scr": [(4.8, 0.3), (6.9, 0.4), (12.1, 0.4)],
        "dvc": [(6.1, 0.4), (7.4, 0.7), (9.6, 0.9)],
        "pcr": [(6.0, 0.5), (7.2, 0.8), (9.6, 0.5)],
        "ssd": [(3.3, 0.2), (4.6, 0.2), (6.2, 0.2)],
        "gps": [(6.5, 0.4), (8.9, 0.5), (11.4, 1.7)],
    },
}
# The other three tables are of Mini-ImageNet. Their rows that repeat the main table (f = 1 and 2,
# ER, PCR, SCR, SCR+SSD and SCR+GPS) are held once, above.
_FACTOR_TABLE = {
    4: [(5.6, 0.5), (5.4, 0.2), (4.8, 0.7)],
    7: [(3.5, 0.7), (3.7, 1.2), (3.8, 0.5)],
}
_OTHER_BASELINES_TABLE = {"er+gps": [7.3, 6.5, 7.2], "pcr+gps": [10.1, 12.1, 16.1]}
_OTHER_MEMORIES_TABLE = {"scr+aser": [8.6, 12.2, 18.1]}

_BATCH_SIZE, _REPLAY_BATCH_SIZE, _LEARNING_RATE, _FACTOR = 10, 100, 0.1, 2
_NARROWING = (
    "holdout",
    "max_classes",
    "max_per_class",
    "class_list",
    "continue_from",
    "first_task_classes",
)
_OTHER_METHOD = {"method_args", "encoder", "flip", "codec", "replay", "enlarge"}
# These identify a complete set under any name, and in results that do not say `data.complete`.
_COMPLETE_FINGERPRINTS = {
    "dce1d97726489e1e63be085a316384f8b1e8cca492dfedd63e8556bb7d27f487": "cifar100",
    "b8f5a8f752a5c153caf3e3c507fc6c9ef20fa952be0fe9c7002b6554be221097": "tiny_imagenet",
}


class Cell(NamedTuple):
    """A place in the tables. A method without a memory has no buffer, and a factor of 1."""

    dataset: str
    method: str
    buffer: int | None
    factor: int


@dataclasses.dataclass(frozen=True)
class Published:
    """An average end accuracy in percent. Two of the tables give no standard deviation."""

    cell: Cell
    mean: float
    deviation: float | None = None


def _published() -> Iterator[Published]:
    for dataset, rows in _MAIN_TABLE.items():
        for method, row in rows.items():
            budgets = _BUDGETS[dataset] if len(row) > 1 else [None]
            for buffer, pair in zip(budgets, row, strict=True):
                yield Published(Cell(dataset, method, buffer, _usual_factor(method)), *pair)
    dataset = "mini_imagenet"
    for column, buffer in enumerate(_BUDGETS[dataset]):
        for factor, row in _FACTOR_TABLE.items():
            yield Published(Cell(dataset, "gps", buffer, factor), *row[column])
        for method, means in (_OTHER_BASELINES_TABLE | _OTHER_MEMORIES_TABLE).items():
            yield Published(Cell(dataset, method, buffer, _usual_factor(method)), means[column])


def _usual_factor(method: str) -> int:
    return _FACTOR if method.endswith("gps") else 1


PUBLISHED = {each.cell: each for each in _published()}


def counterpart(run: FinishedRun) -> Published | None:
    """The paper's result for the same experiment, if it has one."""
    dataset, settings = _whole_benchmark(run), run.settings
    if dataset is None or _OTHER_METHOD & set(settings):
        return None
    defaults = vars(BUILT_IN[run.method]) if run.method in BUILT_IN else {}
    if run.is_offline:
        names = ("batch_size", "learning_rate", "epochs")
        same = all(settings.get(name) == defaults.get(name) for name in names)
    else:
        replay = settings.get("replay_batch_size")
        same = (
            settings.get("batch_size") == _BATCH_SIZE
            and settings.get("learning_rate") == _LEARNING_RATE
            and replay in (_REPLAY_BATCH_SIZE, defaults.get("replay_batch_size"))
            and settings.get("candidates") in (None, CANDIDATES_PER_REPLAYED * (replay or 0))
        )
    factor = settings.get("factor", 1)
    method = "scr" if (run.method, factor) == ("gps", 1) else run.method
    return PUBLISHED.get(Cell(dataset, method, settings.get("buffer"), factor)) if same else None


def gps_reference(run: FinishedRun) -> Published | None:
    """For gps_plus, which is not in the paper: the paper's GPS on the same stream and bytes."""
    dataset, settings = _whole_benchmark(run), run.settings
    if "encoder" in settings:
        return None
    if run.method != "gps_plus" or dataset is None or settings.get("batch_size") != _BATCH_SIZE:
        return None
    return PUBLISHED.get(Cell(dataset, "gps", settings.get("buffer"), _FACTOR))


def not_run(runs: Iterable[FinishedRun]) -> list[Cell]:
    done = {published.cell for published in map(counterpart, runs) if published}
    return [cell for cell in PUBLISHED if cell not in done]


def describe_method(cell: Cell) -> str:
    unusual = cell.factor != _usual_factor(cell.method)
    return cell.method + (f" f={cell.factor}" if unusual else "")


def _whole_benchmark(run: FinishedRun) -> str | None:
    """The name of the paper's data set, if the run learnt all of it in the paper's tasks."""
    name = _COMPLETE_FINGERPRINTS.get(run.fingerprint)
    if name is None and run.results["data"].get("complete"):
        name = run.data_name
    is_narrowed = any(map(run.results["config"].get, _NARROWING))
    if name not in NAMED_SETS or is_narrowed or {"stream", "imbalance"} & set(run.settings):
        return None
    benchmark = NAMED_SETS[name].benchmark
    tasks = 1 if run.is_offline else benchmark.tasks
    found = (len(run.classes), len(run.matrix), run.settings["image_size"])
    return name if found == (benchmark.classes, tasks, benchmark.image_size) else None
