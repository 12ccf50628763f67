"""One run of a sweep: its flags, its files, and how far it has come."""

import contextlib
import dataclasses
import hashlib
import json
from pathlib import Path

from gps_keras.experiments.runs.config import RunConfig
from gps_keras.storage import run_folder
from gps_keras.utils.atomic import write_text

LOGS = "logs"

_RECEIPT = ".sweep_receipt"
_FREE_TO_CHANGE = ("output_dir", "xla", "checkpoint_seconds")


class SweepRun:
    """Only main can tell whether a folder's results belong to these settings, for that takes the
    data. Once it has, a receipt in the folder saves asking again."""

    def __init__(self, config: RunConfig, folder: Path) -> None:
        self.config = dataclasses.replace(config, output_dir=str(folder))
        self.folder, self.name = folder, folder.name
        # Outside the run folder, which main refuses if it starts with a stranger's file in it.
        self.log = folder.parent / LOGS / f"{self.name}.log"

    @property
    def flags(self) -> list[str]:
        return [f"--{name}={value}" for name, value in self._given().items()]

    def has_results(self) -> bool:
        return (self.folder / run_folder.RESULTS).is_file()

    def state(self) -> str:
        """One of "new", "unfinished", "finished" and, for results with no receipt, "unchecked"."""
        if not self.has_results():
            return "unfinished" if (self.folder / run_folder.IDENTITY).exists() else "new"
        with contextlib.suppress(OSError):
            if (self.folder / _RECEIPT).read_bytes() == self._receipt().encode():
                return "finished"
        return "unchecked"

    def mark_finished(self) -> None:
        # The folder may be read-only, or another sweep may be writing the same receipt.
        with contextlib.suppress(OSError):
            write_text(self.folder / _RECEIPT, self._receipt())

    def _given(self) -> dict[str, object]:
        defaults = RunConfig().as_stored()
        return {name: x for name, x in self.config.as_stored().items() if x != defaults[name]}

    def _receipt(self) -> str:
        settings = {name: v for name, v in self._given().items() if name not in _FREE_TO_CHANGE}
        results = (self.folder / run_folder.RESULTS).read_bytes()
        return hashlib.sha256(json.dumps(settings, sort_keys=True).encode() + results).hexdigest()
