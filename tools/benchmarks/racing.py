"""Contenders that take turns, and the flags that every benchmark has."""

import contextlib
import json
import statistics
import sys
from collections.abc import Callable, Sequence
from typing import Any

from absl import app, flags

from benchmarks.contender import Contender, Failed

PEERS = flags.DEFINE_list(
    "peers",
    ["eager", "channels_last", "compile", "compile_channels_last"],
    "The ways to run PyTorch. The fastest is the peer.",
)
TORCH_PYTHON = flags.DEFINE_string("torch_python", sys.executable, "Has the peer's packages.")
_ROUNDS = flags.DEFINE_integer("rounds", 4, "Turns for each contender.", lower_bound=1)
_STEPS = flags.DEFINE_integer("steps", None, "In a turn. Default: 2 seconds' worth.", lower_bound=1)
_JSON = flags.DEFINE_boolean("json", False, "End on one line of JSON.")
flags.register_validator("peers", lambda names: names and set(names) <= set(PEERS.default))

_SECONDS_PER_TURN = 2


def keras_command(module: str, *arguments: str) -> list[str]:
    return [sys.executable, "-m", "benchmarks.with_tensorflow", f"benchmarks.{module}", *arguments]


def race(commands: dict[str, list[str]]) -> dict[str, dict[str, Any]]:
    """Contenders take turns, so that a drift in the machine's speed reaches all alike."""
    with contextlib.ExitStack() as stack:
        field = {}
        for name, command in commands.items():
            print(f"Starting {name}", file=sys.stderr)
            try:
                field[name] = stack.enter_context(contextlib.closing(Contender(command)))
            except (Failed, OSError) as error:
                # torch.compile needs a C++ compiler, which the others do not.
                if "compile" not in name or not field:
                    raise Failed(f"{name} did not start: {error}") from error
                print(f"Left out {name}: {error}")
        warm = {name: contender.step(1)[0] for name, contender in field.items()}
        for _ in range(_ROUNDS.value):
            for name, contender in field.items():
                count = _STEPS.value or max(2, round(_SECONDS_PER_TURN / warm[name]))
                contender.seconds += contender.step(count)
        return {name: _summarise(contender) for name, contender in field.items()}


def ask(command: list[str]) -> dict[str, Any]:
    """The one answer of a process that takes no turns."""
    with contextlib.closing(Contender(command)) as process:
        return process.latest


def run_benchmark(measure: Callable[[], dict[str, Any]]) -> None:
    """Parses the flags, measures and exits. The status is 1 if the figures list any `faults`."""

    def main(_: Sequence[str]) -> int:
        try:
            figures = measure()
        except Failed as error:
            print(f"Error: {error}. See --help for what to install.", file=sys.stderr)
            return 2
        if _JSON.value:
            print(json.dumps(figures))
        for fault in figures.get("faults", ()):
            print(f"Error: {fault}", file=sys.stderr)
        return 1 if figures.get("faults") else 0

    app.run(main)


def _summarise(contender: Contender) -> dict[str, Any]:
    seconds, peak = sorted(contender.seconds), contender.latest["host"]
    return {
        "median": statistics.median(seconds),
        "quartiles": [seconds[len(seconds) // 4], seconds[-1 - len(seconds) // 4]],
        "steps": len(seconds),
        "peak_bytes": peak,
        "private_peak_bytes": peak - contender.mapped_bytes(),
        "gpu_peak_bytes": contender.latest["gpu"],
    }
