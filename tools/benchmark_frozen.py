"""Times slda_plus, from JPEG files to updated statistics, beside its backbone alone in PyTorch.

Usage: pip install -e '.[pretrained]' torch==2.13.0 transformers
       python tools/benchmark_frozen.py [--json]

Run it on an idle machine. docs/speed.md explains the figures.
"""

from typing import Any

from absl import flags
from benchmarks.pacing import FROZEN_BATCH
from benchmarks.racing import PEERS, TORCH_PYTHON, keras_command, race, run_benchmark

_SIDE = flags.DEFINE_integer("image_size", 224, "A multiple of 14.", lower_bound=70)
flags.register_validator("image_size", lambda side: side % 14 == 0)
# The layout of maps means nothing to a transformer.
flags.set_default(PEERS, ["eager", "compile"])


def measure() -> dict[str, Any]:
    side = str(_SIDE.value)
    peer = [TORCH_PYTHON.value, "-m", "benchmarks.torch_frozen", side]
    commands = {name: [*peer, name] for name in PEERS.value}
    rows = race(commands | {"slda_plus": keras_command("keras_frozen", side)})
    print(f"\n{side} px{'images/s':>14}{'quartiles':>16}  peak MB")
    for name, row in rows.items():
        median, high, low = (FROZEN_BATCH / each for each in (row["median"], *row["quartiles"]))
        print(f"{name:<12}{median:8.1f}{low:9.1f} -{high:5.1f}{row['peak_bytes'] / 1e6:9.0f}")
    best = min(rows[name]["median"] for name in PEERS.value)
    speedup = round(best / rows["slda_plus"]["median"], 3)
    print(f"slda_plus is {speedup:.2f} times as fast as the backbone alone in PyTorch at its best.")
    return {"speedup": speedup, "steps": rows}


if __name__ == "__main__":
    run_benchmark(measure)
