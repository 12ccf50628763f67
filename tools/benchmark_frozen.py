"""Times slda_plus, from JPEG files to updated statistics, beside its backbone alone in PyTorch.

Usage: pip install -e '.[pretrained]' torch==2.13.0 transformers
       python tools/benchmark_frozen.py [--json]

Run it on an idle machine. docs/speed.md explains the figures.
"""

from typing import Any

from absl import flags
from benchmarks.pacing import FROZEN_BATCH
from benchmarks.racing import PEERS, TORCH_PYTHON, keras_command, race, run_benchmark

from gps_keras.utils.system import has_bfloat16

_SIDE = flags.DEFINE_integer("image_size", 224, "A multiple of 14.", lower_bound=70)
flags.register_validator("image_size", lambda side: side % 14 == 0)
_BFLOAT16 = has_bfloat16()
flags.set_default(
    PEERS, ["eager", "compile", "int8", *["bfloat16", "compile_bfloat16"] * _BFLOAT16]
)
_PRECISIONS = flags.DEFINE_list(
    "precisions",
    ["float32", "int8", *["mixed_bfloat16"] * _BFLOAT16],
    "Those of slda_plus to time.",
)


def measure() -> dict[str, Any]:
    side = str(_SIDE.value)
    peer = [TORCH_PYTHON.value, "-m", "benchmarks.torch_frozen", side]
    commands = {name: [*peer, name] for name in PEERS.value}
    ours = {f"slda_plus {x}": keras_command("keras_frozen", side, x) for x in _PRECISIONS.value}
    rows = race(commands | ours)
    print(f"\n{side} px{'images/s':>28}{'quartiles':>16}  peak MB")
    for name, row in rows.items():
        median, high, low = (FROZEN_BATCH / each for each in (row["median"], *row["quartiles"]))
        print(f"{name:<26}{median:8.1f}{low:9.1f} -{high:5.1f}{row['peak_bytes'] / 1e6:9.0f}")
    best = min(rows[name]["median"] for name in PEERS.value)
    speedup = round(best / min(rows[name]["median"] for name in ours), 3)
    print(f"At its best, slda_plus is {speedup:.2f} times as fast as PyTorch's backbone alone.")
    return {"speedup": speedup, "steps": rows}


if __name__ == "__main__":
    run_benchmark(measure)
