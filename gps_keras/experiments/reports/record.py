"""One finished run, as a report sees it."""

import dataclasses
import math
import re
from collections.abc import Mapping
from pathlib import Path, PureWindowsPath
from typing import Any, Self

import numpy as np

from gps_keras.experiments.runs.config import DECIDING
from gps_keras.methods.table import BUILT_IN
from gps_keras.storage.run_folder import read_settings
from gps_keras.utils.text import digest

_UNPUBLISHED = ("data_dir", "output_dir")
# These name no content that the data's fingerprint covers, so two paths must stay apart.
_TOLD_APART = ("continue_from", "plugin", "encoder")
_USUAL = {"precision": "float32", "encoder": "resnet18", "flip": True, "group_folders": False}


@dataclasses.dataclass(frozen=True, eq=False)
class FinishedRun:
    """The content of a results.json, checked and with no local path.

    Attributes:
        place: What to call the run's folder in a message.
        settings: What decides the result, but for the seed, unset flags and the usual precision.
        defaults: The method's own settings; empty for a method that this release lacks.
        matrix: The accuracy matrix, with NaN for tasks that were not yet seen or not tested.
        accuracy, forgetting: NaN if no image was tested.
        pictures: The file of the run's pictures, if it has one.
    """

    place: str
    results: dict[str, Any]
    settings: dict[str, Any]
    defaults: Mapping[str, Any]
    method: str
    seed: int
    data_name: str
    fingerprint: str
    classes: list[str]
    task_classes: list[list[str]]
    matrix: np.ndarray
    accuracy: float
    forgetting: float
    train_seconds: float
    exemplars: int
    extra_state_bytes: int
    host_bytes: int | None
    gpu_bytes: int | None
    device: str
    commit: str | None
    pictures: Path | None

    @classmethod
    def of(
        cls,
        results: dict[str, Any],
        *,
        place: str,
        pictures: Path | None = None,
    ) -> Self:
        """Raises ValueError, with the reason, if `results` is not what a run writes."""
        defaults = {name: vars(method) for name, method in BUILT_IN.items()}
        try:
            results = without_paths(results)
            config, memory = read_settings(results), results["memory"]
            environment, peak = results["environment"], results.get("peak_memory") or {}
            method = _checked(config, "method", str)
            for name in ("tasks", "image_size"):
                _checked(config, name, int)
            for name in ("buffer", "factor", "max_classes", "max_per_class"):
                _checked(config, name, int | None)
            if config.get("class_order"):
                config["class_order"] = digest(config["class_order"])
            # A plug-in cannot change a built-in method.
            names = {*DECIDING, *_TOLD_APART} - {"seed", "plugin" if method in defaults else ""}
            for name in results.get("state_bytes") or ():
                _checked(results["state_bytes"], name, int)
            task_classes = [list(map(str, task)) for task in results["task_classes"]]
            matrix = _matrix(results["accuracy_matrix"], len(task_classes), config["tasks"])
            accuracy, forgetting = (
                math.nan if np.isnan(matrix).all() else _checked(results, name, float | int, most=1)
                for name in ("average_end_accuracy", "forgetting")
            )
            return cls(
                place=place,
                results=results,
                settings={
                    n: v
                    for n, v in config.items()
                    if n in names and v != _USUAL.get(n) and v is not None
                },
                defaults=defaults.get(method, {}),
                method=method,
                seed=_checked(config, "seed", int),
                data_name=_checked(results["data"], "name", str),
                fingerprint=_checked(results["data"], "fingerprint", str),
                classes=list(map(str, results["classes"])),
                task_classes=task_classes,
                matrix=matrix,
                accuracy=accuracy,
                forgetting=forgetting,
                train_seconds=_checked(results, "train_seconds", float | int),
                exemplars=_checked(memory, "exemplars", int),
                extra_state_bytes=_checked(memory, "extra_state_bytes", int),
                host_bytes=_checked(peak, "host_bytes", int | None),
                gpu_bytes=_checked(peak, "gpu_bytes", int | None),
                device=_checked(environment, "device", str),
                commit=_checked(environment, "commit", str | None)
                or _checked(results, "commit", str | None),
                pictures=pictures,
            )
        except KeyError as error:
            raise ValueError(f"it has no {error}") from error
        except (AttributeError, TypeError) as error:
            raise ValueError("it is not laid out as a run's results") from error

    @property
    def experiment(self) -> str:
        """Equal for runs that differ only in their seed."""
        return ascii((self.fingerprint, sorted(self.settings.items())))

    @property
    def state_bytes(self) -> int | None:
        """All that the learner keeps, if the run's release counted it."""
        parts = self.results.get("state_bytes")
        return sum(parts.values()) if parts else None

    @property
    def is_offline(self) -> bool:
        return "epochs" in self.settings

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


def _checked(content: dict[str, Any], key: str, kind: Any, most: float = math.inf) -> Any:
    value = content.get(key) if isinstance(None, kind) else content[key]
    is_number = isinstance(value, float | int)
    if not isinstance(value, kind) or (is_number and not (0 <= value <= most and value < 2**63)):
        raise ValueError(f"its {key} is {value!r:.40}")
    return value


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
