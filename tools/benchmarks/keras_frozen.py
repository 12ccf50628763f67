"""slda_plus on JPEG files, which are decoded and then learnt, as in a run. Argument: the side."""

import sys
import tempfile
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
from PIL import Image

from benchmarks.pacing import CLASSES, FROZEN_BATCH, Pacer
from gps_keras.data import read_image
from gps_keras.learners.slda_plus import SLDAPlus
from gps_keras.runs.environment import peak_memory
from gps_keras.utils.system import available_cores

_PHOTO_SIZE = (640, 480)


def main(side: int, folder: Path) -> None:
    files = [folder / f"{number}.jpg" for number in range(FROZEN_BATCH)]
    for file in files:
        pixels = np.random.default_rng(0).integers(0, 256, (120, 160, 3), dtype="uint8")
        Image.fromarray(pixels).resize(_PHOTO_SIZE).save(file, quality=90)
    learner = SLDAPlus(image_shape=(side, side, 3))
    pacer = Pacer(lambda: peak_memory()["gpu_bytes"])
    with ThreadPoolExecutor(available_cores()) as pool:
        while True:
            images = np.stack(list(pool.map(lambda file: read_image(file, side, True), files)))
            learner.train_on_batch(images, np.arange(FROZEN_BATCH) % CLASSES)
            pacer.tick()


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        main(int(sys.argv[1]), Path(scratch))
