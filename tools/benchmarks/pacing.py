"""A contender's side of the benchmark: it takes steps when it is told to, and says how long."""

import json
import resource
import sys
import time
from collections.abc import Callable
from pathlib import Path

ANSWER = "benchmark:"
STREAM_BATCH, REPLAY_BATCH, CLASSES = 10, 100, 10
FROZEN_BATCH = 64


class Pacer:
    """Call `tick` after each step. It blocks between turns, and exits when there are no more.

    Args:
        gpu_peak: Returns the most bytes held on a GPU so far, or None without one.
    """

    def __init__(self, gpu_peak: Callable[[], int | None]) -> None:
        self._gpu_peak = gpu_peak
        self._wanted = 1
        self._seconds: list[float] = []
        self._last = time.perf_counter()

    def tick(self) -> None:
        self._seconds.append(time.perf_counter() - self._last)
        if len(self._seconds) == self._wanted:
            answer({"seconds": self._seconds, "host": host_peak(), "gpu": self._gpu_peak()})
            request = sys.stdin.readline()
            if not request:
                sys.exit()
            self._wanted, self._seconds = int(request), []
        self._last = time.perf_counter()


def answer(content: object) -> None:
    print(ANSWER + json.dumps(content), flush=True)


def host_peak() -> int:
    if sys.platform == "darwin":
        return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    # On Linux, getrusage also counts what the benchmark held when it started this process.
    return 1024 * int(Path("/proc/self/status").read_text().split("VmHWM:")[1].split()[0])
