"""The benchmark's side of a contender: a process that takes steps on request."""

import json
import os
import subprocess
import tempfile
from pathlib import Path
from typing import Any

import psutil

from benchmarks.pacing import ANSWER

_IMPORT_PATH = [str(folder) for folder in Path(__file__).resolve().parents[1:3]]


class Failed(Exception):
    pass


class Contender:
    """Waits for the process's first answer, so that start-up is over before any timing.

    Attributes:
        seconds: Of each timed step.
        latest: The process's last answer.
    """

    def __init__(self, command: list[str]) -> None:
        self._errors = tempfile.TemporaryFile("w+")  # noqa: SIM115 (closed with the process)
        path = os.pathsep.join(filter(None, [*_IMPORT_PATH, os.environ.get("PYTHONPATH")]))
        self._process = subprocess.Popen(
            command,
            env={**os.environ, "PYTHONPATH": path},
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            stderr=self._errors,
            text=True,
        )
        self.seconds: list[float] = []
        self.latest = self._answer()

    def step(self, count: int) -> list[float]:
        print(count, file=self._process.stdin, flush=True)
        self.latest = self._answer()
        return list(self.latest["seconds"])

    def mapped_bytes(self) -> int:
        """The resident pages that come from files, which all processes that use them share."""
        return int(getattr(psutil.Process(self._process.pid).memory_info(), "shared", 0))

    def close(self) -> None:
        self._process.communicate()  # The end of its input makes it exit.
        self._errors.close()

    def _answer(self) -> dict[str, Any]:
        for line in self._process.stdout or ():
            if line.startswith(ANSWER):
                return dict(json.loads(line.removeprefix(ANSWER)))
        self._errors.seek(0)
        cause = self._errors.read().strip().splitlines() or ["it ended with no message"]
        self.close()
        raise Failed(cause[-1])
