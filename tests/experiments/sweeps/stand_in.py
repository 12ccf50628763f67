"""A cheap stand-in for main. It records each start, then does what the folder's script says.

<output_dir>/script.json maps a seed to a list of actions, one for each attempt.
"""

import json
import os
import runpy
import signal
import sys
import time
from pathlib import Path

# By its path, because importing the package would load TensorFlow.
watchdog = runpy.run_path(
    str(Path(__file__).parents[3] / "gps_keras/experiments/sweeps/watchdog.py")
)
flags = dict(flag.removeprefix("--").split("=", 1) for flag in sys.argv[1:])
folder = Path(flags["output_dir"])
seed = flags.get("seed", "0")


def save_and_stop(number, frame):
    time.sleep(0.3)
    (folder / "checkpoint").touch()
    sys.exit(128 + number)


with watchdog["watching_the_sweep"]():
    folder.mkdir(exist_ok=True)
    (folder / "run.json").touch()
    attempt = len(list(folder.glob("start*.json")))
    script = json.loads((folder.parent / "script.json").read_text()).get(seed, [])
    action = script[attempt] if attempt < len(script) else "finish"
    signal.signal(signal.SIGTERM, signal.SIG_IGN if action == "ignore" else save_and_stop)
    start = {
        "pid": os.getpid(),
        "flags": flags,
        "variables": {n: v for n, v in os.environ.items() if "THREADS" in n or "CUDA" in n},
        "resumed": (folder / "checkpoint").exists(),
    }
    (folder / "scratch").write_text(json.dumps(start))
    (folder / "scratch").rename(folder / f"start{attempt}.json")

    if action in ("hang", "ignore"):
        time.sleep(300)
    elif action == "refuse":
        print("Error: the images are too small.\nRaise --image_size.", file=sys.stderr)
        sys.exit(2)
    elif action == "crash":
        raise MemoryError("no room")
    elif action == "die":
        os.kill(os.getpid(), signal.SIGKILL)
    elif action == "finish":
        results = {"format_version": 1, "average_end_accuracy": 0.5}
        (folder / "results.json").write_text(json.dumps(results))
