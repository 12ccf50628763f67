"""Prints a run's anonymous memory after each task. Linux only.

Usage: python tools/measure_memory.py [flags of main]

Anonymous memory leaves out the mapped data cache and libraries, which the system can drop.
"""

import subprocess
import sys
import tempfile

import psutil


def main() -> int:
    with tempfile.TemporaryDirectory() as folder:
        command = [sys.executable, "-m", "gps_keras.main", *sys.argv[1:], f"--output_dir={folder}"]
        with psutil.Popen(command, stdout=subprocess.PIPE, text=True) as run:
            for line in run.stdout:
                if " trained" in line:
                    memory = run.memory_info()
                    task = line.split("  this")[0]
                    print(f"{task}  {(memory.rss - memory.shared) / 1e6:6.0f} MB", flush=True)
            return int(run.wait())


if __name__ == "__main__":
    sys.exit(main())
