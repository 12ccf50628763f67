"""Measures how a run's time and anonymous memory grow with the number of images. Linux only.

Usage: python tools/measure_scaling.py [IMAGES [flags of main]]

It makes folders of 100, IMAGES and ten times IMAGES random 64 px JPEGs, and runs each from
decoding to export. The smallest shows the fixed cost. Without flags the network is kept small, so
that any growth on the data's side stands out.
"""

import re
import resource
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
from PIL import Image

_CLASSES = 10
_FLAGS = ["--method=gps_plus", "--factor=8", "--buffer=2", "--tasks=2"]


def write_images(root: Path, count: int) -> None:
    generator = np.random.default_rng(0)
    for index in range(count):
        folder = root / f"class{index % _CLASSES}"
        folder.mkdir(parents=True, exist_ok=True)
        pixels = generator.integers(0, 256, (64, 64, 3), dtype=np.uint8)
        Image.fromarray(pixels).save(folder / f"{index}.jpg")


def measure(count: int, flags: list[str]) -> tuple[float, float]:
    """Returns the CPU seconds and the peak anonymous megabytes of one run."""
    with tempfile.TemporaryDirectory() as scratch:
        write_images(Path(scratch, "images"), count)
        command = [sys.executable, "-m", "gps_keras.main", "--dataset=images", "--data_dir=cache"]
        before, peak = _cpu_seconds(), 0
        with subprocess.Popen(command + flags, cwd=scratch, stdout=subprocess.DEVNULL) as run:
            while run.poll() is None:
                status = Path(f"/proc/{run.pid}/status").read_text()
                peak = max([peak, *map(int, re.findall(r"RssAnon:\s+(\d+)", status))])
                time.sleep(0.1)
        if run.returncode:
            sys.exit(f"The run on {count} images failed.")
    return _cpu_seconds() - before, peak * 1024 / 1e6


def _cpu_seconds() -> float:
    usage = resource.getrusage(resource.RUSAGE_CHILDREN)
    return usage.ru_utime + usage.ru_stime


def main() -> None:
    count = int(sys.argv[1]) if len(sys.argv) > 1 else 4000
    for images in (100, count, 10 * count):
        seconds, megabytes = measure(images, sys.argv[2:] or _FLAGS)
        print(f"{images:>8,} images  {seconds:6.1f} CPU s  {megabytes:6.0f} MB", flush=True)


if __name__ == "__main__":
    main()
