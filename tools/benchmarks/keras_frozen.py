"""`ImageClassifier.learn` on JPEG files. Arguments: the side and the precision."""

import copy
import sys
import tempfile
from pathlib import Path

import numpy as np
from PIL import Image

from benchmarks.pacing import CLASSES, FROZEN_BATCH, Pacer
from gps_keras import ImageClassifier
from gps_keras.experiments.runs.environment import peak_memory

_PHOTO_SIZE = (640, 480)


def main(side: int, precision: str, folder: Path) -> None:
    files = [folder / f"{number}.jpg" for number in range(FROZEN_BATCH)]
    for number, file in enumerate(files):
        pixels = np.random.default_rng(number).integers(0, 256, (120, 160, 3), dtype="uint8")
        Image.fromarray(pixels).resize(_PHOTO_SIZE).save(file, quality=90)
    empty = ImageClassifier(image_size=side, precision=precision)
    pacer = Pacer(lambda: peak_memory()["gpu_bytes"])
    while True:
        # A model would skip the files that it knows.
        copy.copy(empty).learn(files, np.arange(FROZEN_BATCH) % CLASSES)
        pacer.tick()


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        main(int(sys.argv[1]), sys.argv[2], Path(scratch))
