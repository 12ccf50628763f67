"""Times our gps step beside the same step in PyTorch, in turn, each in a process of its own.

Usage: pip install torch==2.13.0 kornia
       python tools/benchmark.py [--json]

Run it on an idle machine. docs/speed.md explains the figures.
"""

import contextlib
from typing import Any

from absl import flags
from benchmarks.contender import Contender
from benchmarks.racing import PEERS, TORCH_PYTHON, keras_command, race, run_benchmark

_SIZES = flags.DEFINE_list("sizes", ["32", "64"], "Image sides, multiples of 32.")
flags.register_validator(
    "sizes", lambda sides: all(s.isdecimal() and int(s) and int(s) % 32 == 0 for s in sides)
)

_OURS = ("gps", "gps_plus")


def race_steps(side: str) -> dict[str, dict[str, Any]]:
    torch_step = [TORCH_PYTHON.value, "-m", "benchmarks.torch_step", side]
    commands = {peer: [*torch_step, peer] for peer in PEERS.value}
    return race(commands | {name: keras_command("keras_step", side, name) for name in _OURS})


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
    races = {side: race_steps(side) for side in _SIZES.value}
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


if __name__ == "__main__":
    run_benchmark(measure)
