"""Draws docs/gps.png: four images of a class, their grid samples, and the mosaic of those.

python tools/draw_gps.py --dataset=cifar100 --class_name=sunflower
"""

from pathlib import Path

import numpy as np
from absl import app, flags
from matplotlib.figure import Figure

import gps_keras
from gps_keras.data import load_dataset

_DATASET = flags.DEFINE_string("dataset", "cifar100", "As for gps_keras.main.")
_DATA_DIR = flags.DEFINE_string("data_dir", None, "As for gps_keras.main.")
_CLASS = flags.DEFINE_string("class_name", "sunflower", "The class to draw from.")
_OUTPUT = flags.DEFINE_string("output", "docs/gps.png", "The file to write.")
_FACTOR = 2


def main(_: list[str]) -> None:
    data = load_dataset(_DATASET.value, data_dir=Path(_DATA_DIR.value) if _DATA_DIR.value else None)
    rows = np.flatnonzero(data.train.labels == list(data.class_names).index(_CLASS.value))
    images = np.asarray(data.train.images[rows[: _FACTOR**2]])
    samples = np.asarray(gps_keras.GPSLayer(_FACTOR, seed=0)(images, training=True))
    mosaic = np.asarray(gps_keras.grid_concat(samples))

    # One unit is the side of an image, and all pictures share that scale.
    figure = Figure(figsize=(9, 2.7), facecolor="white")
    axes = figure.add_axes((0, 0, 1, 1), xlim=(-0.3, 8.2), ylim=(-1.45, 1.15), aspect="equal")
    axes.set_axis_off()
    stages = [
        (1.0, images, "Four images stream past"),
        (4.2, samples, "Stored: a random pixel of each 2 x 2 cell"),
        (7.1, mosaic[None], "Replayed: one mosaic"),
    ]
    for centre, pictures, caption in stages:
        side, across = pictures.shape[1] / images.shape[1], round(len(pictures) ** 0.5)
        for index, picture in enumerate(pictures):
            row, column = divmod(index, across)
            x = centre + (column - (across - 1) / 2) * (side + 0.08) - side / 2
            y = ((across - 1) / 2 - row) * (side + 0.08) - side / 2
            axes.imshow(picture, extent=(x, x + side, y, y + side), interpolation="nearest")
        axes.text(centre, -1.3, caption, ha="center", size=11)
    for start, end in ((2.35, 3.35), (5.15, 6.15)):
        axes.annotate("", (end, 0), (start, 0), arrowprops={"arrowstyle": "->", "linewidth": 1.5})
    figure.savefig(_OUTPUT.value, dpi=110, metadata={"Software": None})


if __name__ == "__main__":
    app.run(main)
