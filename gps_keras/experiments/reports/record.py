"""One finished run, as a report sees it."""

import math
import re
from pathlib import Path, PureWindowsPath
from typing import Any

import numpy as np

from gps_keras.experiments.runs.config import DECIDING
from gps_keras.methods.table import BUILT_IN, usual_storage
from gps_keras.migrations.runs import without_unused_additions
from gps_keras.storage.run_folder import read_settings
from gps_keras.utils.text import digest

_UNPUBLISHED = ("data_dir", "output_dir")
# These name no content that the data's fingerprint covers, so two paths must stay apart.
_TOLD_APART = ("continue_from", "plugin", "encoder")


class FinishedRun:
    """The content of a results.json, checked and with no local path.

    Attributes:
        place: What to call the run's folder in a message.
        pictures: The file of the run's pictures, if it has one.
        experiment: Equal for runs that differ only in their seed.
        matrix: The accuracy matrix, with NaN for tasks that were not yet seen or not tested.
        accuracy, forgetting: NaN if no image was tested.
        anytime_curve: (tests, 2), the step and the accuracy of each test within the stream.
        state_bytes: All that the learner keeps, if the run's release counted it.

    Raises:
        ValueError: With the reason, if a value is not what a run writes.
        KeyError, AttributeError, TypeError: If `results` has another layout.
    """

    def __init__(self, results: dict[str, Any], place: str, pictures: Path | None = None) -> None:
        self.place, self.pictures = place, pictures
        self.results = results = without_paths(results)
        config, memory = read_settings(results), results["memory"]
        environment, peak = results["environment"], results.get("peak_memory") or {}

        self.method: str = _checked(config, "method", str)
        self.settings = _deciding_settings(config)
        self.seed: int = _checked(config, "seed", int)
        self.data_name: str = _checked(results["data"], "name", str)
        self.fingerprint: str = _checked(results["data"], "fingerprint", str)
        self.experiment = ascii((self.fingerprint, sorted(self.settings.items())))
        self.is_offline = "epochs" in self.settings

        self.classes = list(map(str, results["classes"]))
        self.task_classes = [list(map(str, task)) for task in results["task_classes"]]
        self.matrix = _matrix(results["accuracy_matrix"], len(self.task_classes), config["tasks"])
        self.accuracy = self.forgetting = math.nan
        if not np.isnan(self.matrix).all():
            self.accuracy = _checked(results, "average_end_accuracy", float | int, most=1)
            self.forgetting = _checked(results, "forgetting", float | int, most=1)

        self.anytime_curve = _curve(results.get("anytime_curve", []))
        self.uses_task_ends = bool(results.get("uses_task_ends"))

        parts = results.get("state_bytes")
        self.state_bytes = sum(_checked(parts, name, int) for name in parts) if parts else None
        self.train_seconds: float = _checked(results, "train_seconds", float | int)
        self.exemplars: int = _checked(memory, "exemplars", int)
        self.extra_state_bytes: int = _checked(memory, "extra_state_bytes", int)
        self.host_bytes: int | None = _checked(peak, "host_bytes", int | None)
        self.gpu_bytes: int | None = _checked(peak, "gpu_bytes", int | None)
        self.device: str = _checked(environment, "device", str)
        commit = _checked(environment, "commit", str | None)
        self.commit: str | None = commit or _checked(results, "commit", str | None)

    @property
    def anytime_accuracy(self) -> float:
        """NaN for a run without such tests."""
        return float(self.anytime_curve[:, 1].mean()) if len(self.anytime_curve) else math.nan

    def has_outcome_of(self, other: "FinishedRun") -> bool:
        return np.array_equal(self.matrix, other.matrix, equal_nan=True)


def without_paths(results: dict[str, Any]) -> dict[str, Any]:
    """A copy that names files without saying where they were. A second pass changes nothing."""

    def cleaned(name: str, value: Any) -> Any:
        if name in _UNPUBLISHED:
            return None
        if isinstance(value, list):
            return [cleaned(name, each) for each in value]
        if not isinstance(value, str) or not re.match(r"[/\\~]|[A-Za-z]:[/\\]|\.\.?[/\\]", value):
            return value
        last = PureWindowsPath(value).name
        return f"{last}-{digest(value)}" if name in _TOLD_APART else last

    config = {name: cleaned(name, value) for name, value in results["config"].items()}
    return {**results, "config": config}


def _deciding_settings(config: dict[str, Any]) -> dict[str, Any]:
    """What decides the result, but for the seed and for flags that are unset or as usual."""
    for name in ("tasks", "image_size"):
        _checked(config, name, int)
    for name in ("buffer", "factor", "max_classes", "max_per_class"):
        _checked(config, name, int | None)
    if config.get("class_order"):
        config = config | {"class_order": digest(config["class_order"])}
    # A plug-in cannot change a built-in method.
    names = {*DECIDING, *_TOLD_APART} - {"seed", "plugin" if config["method"] in BUILT_IN else ""}
    usual = usual_storage(config["method"]) | {"precision": "float32"}
    config = without_unused_additions(config, **usual)
    return {name: value for name, value in config.items() if name in names and value is not None}


def _checked(content: dict[str, Any], key: str, kind: Any, most: float = math.inf) -> Any:
    value = content.get(key) if isinstance(None, kind) else content[key]
    is_number = isinstance(value, float | int)
    if not isinstance(value, kind) or (is_number and not (0 <= value <= most and value < 2**63)):
        raise ValueError(f"its {key} is {value!r:.40}")
    return value


def _curve(points: Any) -> np.ndarray:
    curve = np.array([(step, accuracy) for step, accuracy in points], float).reshape(-1, 2)
    if not np.all((curve >= 0) & (curve <= [2**63, 1])):
        raise ValueError("its anytime_curve is not one of steps and accuracies")
    return curve


def _matrix(rows: Any, *task_counts: int) -> np.ndarray:
    problem = ValueError("its accuracy_matrix does not fit its tasks")
    try:
        matrix = np.array(rows, dtype=float)
    except ValueError:
        raise problem from None
    if any(matrix.shape != (count, count) for count in task_counts):
        raise problem
    # A task with no test image has no accuracy in any row.
    seen = np.tri(len(matrix), dtype=bool) & [
        any(x is not None for x in c) for c in zip(*rows, strict=True)
    ]
    if not np.all((matrix[seen] >= 0) & (matrix[seen] <= 1)):
        raise problem
    return np.where(seen, matrix, np.nan)
