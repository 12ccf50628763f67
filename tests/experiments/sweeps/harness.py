"""Driving sweeps of the stand-in, and watching their processes."""

import contextlib
import json
import sys
import time
from pathlib import Path

import psutil

STAND_IN = str(Path(__file__).with_name("stand_in.py"))
_LAUNCHER = f"""
import sys
from gps_keras import sweep
from gps_keras.experiments.sweeps import schedule
schedule.PROGRAM = [{STAND_IN!r}]
sys.exit(sweep.main(sys.argv))
"""


def write_script(root, script):
    root.mkdir(exist_ok=True)
    (root / "script.json").write_text(json.dumps(script))


def stand_in_command(root, script):
    """A sweep of the stand-in, for a process of its own."""
    write_script(root, script)
    # Under this name the package leaves TensorFlow alone.
    launcher = root / "gps-keras.py"
    launcher.write_text(_LAUNCHER)
    return [sys.executable, str(launcher), f"--output_dir={root}"]


def starts(root, seed):
    return [json.loads(f.read_text()) for f in sorted(root.glob(f"*-seed{seed}*/start*.json"))]


def wait_for(condition):
    for _ in range(6000):
        if value := condition():
            return value
        time.sleep(0.05)
    raise AssertionError("The condition never came true.")


def is_running(pid):
    with contextlib.suppress(psutil.NoSuchProcess):
        return psutil.Process(pid).status() != psutil.STATUS_ZOMBIE
    return False


def kill_trees(roots):
    """Kills processes and all below them, leaving none the time to tidy up after another."""
    family = []
    for root in roots:
        with contextlib.suppress(psutil.NoSuchProcess):
            family += [root, *root.children(recursive=True)]
    for member in family:
        with contextlib.suppress(psutil.NoSuchProcess):
            member.kill()
