"""Running attempts as processes on this machine."""

import dataclasses
import subprocess

from gps_keras.experiments.sweeps.attempt import Attempt, Outcome
from gps_keras.experiments.sweeps.resources import Resources, share_out


@dataclasses.dataclass(frozen=True)
class _Busy:
    attempt: Attempt
    process: subprocess.Popen[bytes]
    variables: dict[str, str]

    def release(self) -> None:
        assert self.process.stdin
        self.process.stdin.close()


class LocalPool:
    """A `Pool` of workers, each with its own threads and GPU."""

    def __init__(self, resources: Resources) -> None:
        self._idle = share_out(resources)
        self._busy: dict[str, _Busy] = {}
        self.size = len(self._idle)
        threads = self._idle[0]["TF_NUM_INTRAOP_THREADS"]
        gpus = len({worker.get("CUDA_VISIBLE_DEVICES") or "" for worker in self._idle} - {""})
        self.description = f"here, {self.size} at a time (threads each: {threads}; GPUs: {gpus})"

    def submit(self, name: str, attempt: Attempt) -> None:
        variables = self._idle.pop(0)
        self._busy[name] = _Busy(attempt, attempt.start(variables), variables)

    def ended(self) -> list[tuple[str, Outcome]]:
        outcomes = []
        for name, busy in list(self._busy.items()):
            if (status := busy.process.poll()) is not None:
                self._busy.pop(name).release()
                self._idle.append(busy.variables)
                outcomes.append((name, busy.attempt.outcome(status)))
        return outcomes

    def stop(self) -> None:
        for busy in self._busy.values():
            busy.release()

    def close(self) -> None:
        for busy in self._busy.values():
            busy.process.kill()
            busy.process.wait()
            busy.release()
