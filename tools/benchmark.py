"""Times our gps step beside the same step in PyTorch, in turn, each in a process of its own.

Usage: pip install torch==2.13.0 kornia
       python tools/benchmark.py [--json]

Run it on an idle machine. docs/speed.md explains the figures.
"""

import contextlib
import json
import statistics
import sys
from collections.abc import Sequence
from typing import Any

from absl import app, flags
from benchmarks.contender import Contender, Failed

_SIZES = flags.DEFINE_list("sizes", ["32", "64"], "Image sides, multiples of 32.")
_PEERS = flags.DEFINE_list(
    "peers",
    ["eager", "channels_last", "compile", "compile_channels_last"],
    "The ways to run PyTorch. The fastest is the peer.",
)
_ROUNDS = flags.DEFINE_integer("rounds", 4, "Turns for each contender.", lower_bound=1)
_STEPS = flags.DEFINE_integer("steps", None, "In a turn. Default: 2 seconds' worth.", lower_bound=1)
_TORCH_PYTHON = flags.DEFINE_string("torch_python", sys.executable, "Has torch and kornia.")
_JSON = flags.DEFINE_boolean("json", False, "End on one line of JSON.")
flags.register_validator(
    "sizes", lambda sides: all(s.isdecimal() and int(s) and int(s) % 32 == 0 for s in sides)
)
flags.register_validator("peers", lambda names: names and set(names) <= set(_PEERS.default))

_OURS = ("gps", "gps_plus")
_SECONDS_PER_TURN = 2


def keras_command(module: str, *arguments: str) -> list[str]:
    return [sys.executable, "-m", "benchmarks.with_tensorflow", f"benchmarks.{module}", *arguments]


def race(side: str) -> dict[str, dict[str, Any]]:
    """Contenders take turns, so that a drift in the machine's speed reaches all alike."""
    torch_step = [_TORCH_PYTHON.value, "-m", "benchmarks.torch_step", side]
    commands = {peer: [*torch_step, peer] for peer in _PEERS.value}
    commands |= {name: keras_command("keras_step", side, name) for name in _OURS}
    with contextlib.ExitStack() as stack:
        field = {}
        for name, command in commands.items():
            print(f"Starting {name} at {side} px", file=sys.stderr)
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
        return {name: summarise(contender) for name, contender in field.items()}


def summarise(contender: Contender) -> dict[str, Any]:
    seconds, peak = sorted(contender.seconds), contender.latest["host"]
    return {
        "median": statistics.median(seconds),
        "quartiles": [seconds[len(seconds) // 4], seconds[-1 - len(seconds) // 4]],
        "steps": len(seconds),
        "peak_bytes": peak,
        "private_peak_bytes": peak - contender.mapped_bytes(),
        "gpu_peak_bytes": contender.latest["gpu"],
    }


def show(side: str, rows: dict[str, dict[str, Any]], parts: dict[str, Any]) -> None:
    limit = parts["step_flop"][side] / parts["matrix_flops"]
    print(f"\n{side} px{'median, s':>27}{'quartiles':>17}  peak MB  private  GPU MB  of limit")
    for name, row in rows.items():
        low, high = row["quartiles"]
        memory = (row[key] for key in ("peak_bytes", "private_peak_bytes", "gpu_peak_bytes"))
        print(
            f"{name:<23}{row['median']:9.3f}{low:9.3f} -{high:6.3f}",
            *(f"{size / 1e6:8.0f}" if size else f"{'-':>8}" for size in memory),
            f"{limit / row['median']:8.0%}" if name != "gps_plus" else "",
        )
    for budget, seconds in parts["gps_seconds"][side].items():
        share = seconds / rows["gps"]["median"]
        print(f"GPS's own work at K = {budget}: {1000 * seconds:.1f} ms, {share:.1%} of the step")


def measure() -> dict[str, Any]:
    races = {side: race(side) for side in _SIZES.value}
    with contextlib.closing(Contender(keras_command("keras_parts", *races))) as process:
        parts = process.latest
    peers, speedup = {}, {}
    for side, rows in races.items():
        best, peers[side] = min((r["median"], n) for n, r in rows.items() if n not in _OURS)
        speedup[side] = round(best / rows["gps"]["median"], 3)
        show(side, rows, parts)
        print(f"gps is {speedup[side]:.2f} times as fast as PyTorch at its best ({peers[side]}).")
    print(f"\nBest matrix product: {parts['matrix_flops'] / 1e9:.0f} GFLOP/s")
    print(f"gps_transform: {parts['transform_images_per_second']:,.0f} images/s at 64 px")
    return {"speedup": speedup, "peer": peers, "steps": races, **parts}


def main(_: Sequence[str]) -> int:
    try:
        figures = measure()
    except Failed as error:
        print(f"Error: {error}. See --help for what to install.", file=sys.stderr)
        return 2
    if _JSON.value:
        print(json.dumps(figures))
    return 0


if __name__ == "__main__":
    app.run(main)
