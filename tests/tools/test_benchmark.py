import contextlib
import importlib
import json
import subprocess
import sys
from pathlib import Path

import pytest

TOOLS = Path(__file__).parents[2] / "tools"
# The whole command, with given timings in place of its processes. A step is 100 operations.
WITH_TIMINGS = """
import json, sys, benchmark
seconds, rates = json.loads(sys.argv.pop(1))
sizes = dict.fromkeys(("peak_bytes", "private_peak_bytes", "gpu_peak_bytes"))
parts = {"step_flop": {"32": 100}, "gps_seconds": {"32": {}}, "transform_images_per_second": 1}
rows = {name: {"median": each, "quartiles": [1, 1], **sizes} for name, each in seconds.items()}
benchmark.race = lambda commands: {name: rows[name] for name in commands}
benchmark.ask = lambda command: next((rates[word] for word in command if word in rates), parts)
benchmark.run_benchmark(benchmark.measure)
"""
SECONDS = {"gps": 2, "eager": 3, "gps_plus": 0.1, "gps_bfloat16": 0.5, "eager_bfloat16": 1}
RATES = {
    "numpy": {"float32": 40},
    "tensorflow": {"float32": 100, "bfloat16": 5},
    "torch": {"float32": 80, "bfloat16": 400},
}


def benchmark(seconds=SECONDS, rates=RATES):
    flags = ["--sizes=32", "--peers=eager", "--bfloat16", "--json"]
    command = [sys.executable, "-c", WITH_TIMINGS, json.dumps([seconds, rates]), *flags]
    return subprocess.run(command, cwd=TOOLS, capture_output=True, text=True)


def test_the_limit_comes_from_the_best_library_in_each_precision():
    done = benchmark()
    assert done.returncode == 0, done.stderr
    figures = json.loads(done.stdout.splitlines()[-1])
    shares = [figures["steps"]["32"][name].get("of_limit") for name in SECONDS]
    assert shares == [1 / 2, 1 / 3, None, 1 / 2, 1 / 4]
    gains = [figures[key]["32"] for key in ("speedup", "speedup_bfloat16", "bfloat16_over_float32")]
    assert gains == [1.5, 2, 4]


@pytest.mark.parametrize(("name", "seconds"), [("gps", 0.8), ("eager", 0.8), ("gps_bfloat16", 0.2)])
def test_it_fails_if_a_contender_passes_its_limit(name, seconds):
    done = benchmark(SECONDS | {name: seconds})
    assert (done.returncode, done.stderr) == (
        1,
        f"Error: {name} ran at 125% of its limit at 32 px.\n",
    )


def test_a_mixed_step_may_be_as_fast_as_float32_allows():
    slow_bfloat16 = RATES | {"torch": {"float32": 80, "bfloat16": 1}}
    assert benchmark(SECONDS | {"gps_bfloat16": 1.1}, slow_bfloat16).returncode == 0


@pytest.mark.slow
def test_our_contender_takes_the_steps_that_it_is_asked_for(monkeypatch):
    monkeypatch.syspath_prepend(TOOLS)
    racing = importlib.import_module("benchmarks.racing")
    command = racing.keras_command("keras_step", "8", "gps_plus", "bfloat16")
    with contextlib.closing(racing.Contender(command)) as contender:
        assert len(contender.step(3)) == 3
