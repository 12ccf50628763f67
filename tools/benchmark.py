"""Times our gps step beside the same step in PyTorch, in turn, each in a process of its own.

Usage: pip install torch==2.13.0 kornia
       python tools/benchmark.py [--bfloat16] [--json]

Run it on an idle machine. The exit status is 1 if a step is faster than its limit, which shows that
the limit is wrong. docs/speed.md explains the figures.
"""

import sys
from typing import Any

import psutil
from absl import flags
from benchmarks.racing import PEERS, TORCH_PYTHON, ask, keras_command, race, run_benchmark

_SIZES = flags.DEFINE_list("sizes", ["32", "64"], "Image sides, multiples of 32.")
_BFLOAT16 = flags.DEFINE_boolean("bfloat16", False, "Also race both sides in mixed bfloat16.")
flags.register_validator(
    "sizes", lambda sides: all(s.isdecimal() and int(s) and int(s) % 32 == 0 for s in sides)
)

_SUFFIXES = {"float32": "", "bfloat16": "_bfloat16"}

Rows = dict[str, dict[str, Any]]


def race_steps(side: str, precisions: list[str]) -> Rows:
    commands = {}
    for precision in precisions:
        suffix = _SUFFIXES[precision]
        for peer in PEERS.value:
            commands[peer + suffix] = torch_command("torch_step", side, peer, precision)
        commands["gps" + suffix] = keras_command("keras_step", side, "gps", precision)
    return race(commands | {"gps_plus": keras_command("keras_step", side, "gps_plus")})


def torch_command(module: str, *arguments: str) -> list[str]:
    return [TORCH_PYTHON.value, "-m", f"benchmarks.{module}", *arguments]


def matrix_rates(precisions: list[str]) -> dict[str, dict[str, float]]:
    """Operations per second, by library and precision, on the cores that the contenders inherit."""
    affinity = getattr(psutil.Process(), "cpu_affinity", None)
    cores = str(len(affinity()) if affinity else psutil.cpu_count())
    return {
        "numpy": ask([sys.executable, "-m", "benchmarks.matrix", "numpy", cores, "float32"]),
        "tensorflow": ask(keras_command("matrix", "tensorflow", cores, *precisions)),
        "torch": ask(torch_command("matrix", "torch", cores, *precisions)),
    }


def precision_of(contender: str) -> str:
    return "bfloat16" if contender.endswith("_bfloat16") else "float32"


def best_rate(rates: dict[str, dict[str, float]], precision: str) -> float:
    """A mixed step may also multiply in float32, which some processors do faster."""
    return max(each.get(kind, 0) for each in rates.values() for kind in ("float32", precision))


def show(side: str, rows: Rows, gps_seconds: dict[str, float]) -> None:
    print(f"\n{side} px{'median, s':>35}{'quartiles':>17}  peak MB  private  GPU MB  of limit")
    for name, row in rows.items():
        low, high = row["quartiles"]
        memory = (row[key] for key in ("peak_bytes", "private_peak_bytes", "gpu_peak_bytes"))
        print(
            f"{name:<31}{row['median']:9.3f}{low:9.3f} -{high:6.3f}",
            *(f"{size / 1e6:8.0f}" if size else f"{'-':>8}" for size in memory),
            f"{row['of_limit']:8.0%}" if "of_limit" in row else "",
        )
    for budget, seconds in gps_seconds.items():
        share = seconds / rows["gps"]["median"]
        print(f"GPS's own work at K = {budget}: {1000 * seconds:.1f} ms, {share:.1%} of the step")


def measure() -> dict[str, Any]:
    precisions = list(_SUFFIXES) if _BFLOAT16.value else ["float32"]
    races = {side: race_steps(side, precisions) for side in _SIZES.value}
    parts, rates = ask(keras_command("keras_parts", *races)), matrix_rates(precisions)
    figures: dict[str, Any] = {"steps": races, "matrix_rates": rates, "faults": [], **parts}
    for side, rows in races.items():
        # gps_plus passes fewer images, so the count is not of its arithmetic.
        counted = {name: row for name, row in rows.items() if name != "gps_plus"}
        for name, row in counted.items():
            limit = parts["step_flop"][side] / best_rate(rates, precision_of(name))
            row["of_limit"] = share = limit / row["median"]
            if share > 1:
                figures["faults"].append(f"{name} ran at {share:.0%} of its limit at {side} px.")
        show(side, rows, parts["gps_seconds"][side])
        for precision in precisions:
            suffix = _SUFFIXES[precision]
            seconds = {
                n: row["median"] for n, row in counted.items() if precision_of(n) == precision
            }
            ours = seconds.pop("gps" + suffix)
            peer = min(seconds, key=seconds.__getitem__)
            figures.setdefault("peer" + suffix, {})[side] = peer
            figures.setdefault("speedup" + suffix, {})[side] = round(seconds[peer] / ours, 3)
            print(f"gps{suffix} is {seconds[peer] / ours:.2f} times as fast as PyTorch's {peer}.")
        if _BFLOAT16.value:
            gain = round(rows["gps"]["median"] / rows["gps_bfloat16"]["median"], 3)
            figures.setdefault("bfloat16_over_float32", {})[side] = gain
            print(f"gps_bfloat16 is {gain:.2f} times as fast as gps in float32.")
    print("\nBest matrix products, in GFLOP/s:")
    for library, found in rates.items():
        print(f"  {library}:", ", ".join(f"{rate / 1e9:.0f} in {n}" for n, rate in found.items()))
    print(f"gps_transform: {parts['transform_images_per_second']:,.0f} images/s at 64 px")
    return figures | {"matrix_flops": best_rate(rates, "float32")}


if __name__ == "__main__":
    run_benchmark(measure)
