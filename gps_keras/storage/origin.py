"""What a run continues: a finished run, or a model."""

from __future__ import annotations

import dataclasses
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any, Self

from gps_keras.storage import run_folder
from gps_keras.storage.keras_files import load_keras
from gps_keras.storage.learnt import read_record
from gps_keras.storage.record import Record

if TYPE_CHECKING:
    from gps_keras.core.stream_model import StreamModel


@dataclasses.dataclass(frozen=True)
class Origin:
    """`file` is the one whose hash stands for the model. `learner` gives a new copy each time."""

    file: Path
    settings: Mapping[str, Any]
    classes: list[str]
    record: Record
    learner: Callable[[], StreamModel]

    @classmethod
    def of_run(cls, run: Path) -> Self:
        results, file = run_folder.read_results(run), run_folder.own_model(run)
        settings = run_folder.read_settings(results)
        return cls(file, settings, results["classes"], read_record(run), lambda: load_keras(file))

    @property
    def folder(self) -> Path:
        return self.file.parent
