"""The figures that are made of a run's pictures."""

import textwrap
from collections.abc import Mapping, Sequence

import numpy as np
from matplotlib.colors import PowerNorm

from gps_keras.experiments.reports.page import Figure
from gps_keras.experiments.reports.plots.canvas import (
    WIDTH,
    Canvas,
    drawing,
    legend_below,
    look,
    shortened,
)
from gps_keras.experiments.reports.plots.pictures import STAGES, Pictures
from gps_keras.experiments.reports.record import FinishedRun
from gps_keras.utils.text import counted

_MOST_NAMED = 30
_KEPT = {"gps": "one random pixel", "mean": "the mean", "middle": "the middle pixel"}


def storage_figures(pictures: Pictures, run: FinishedRun, label: str) -> list[Figure]:
    """What the run's codec does to an image."""
    figures = []
    factor = run.settings.get("factor", 1)
    if pictures.stages:
        caption = (
            "Training images as the network takes them, and as they come back from the buffer."
        )
        if "sample" in pictures.stages:
            codec = "gps" if pictures.factors else run.settings.get("codec", "")
            kept = _KEPT.get(codec, "one value")
            caption = (
                f"The buffer keeps {kept} of each {factor}\N{MULTIPLICATION SIGN}{factor} cell."
            )
            if "mosaic" in pictures.stages:
                caption += f" Replay tiles {factor**2} of one class into a mosaic."
            caption += " Alone, a thumbnail is upsampled."
        columns = {STAGES[name]: images for name, images in pictures.stages.items()}
        svg = _columns(columns, small=STAGES["sample"])
        figures.append(Figure(f"storage-{label}", f"How {label} stores an image", caption, svg))
    if pictures.factors:
        caption = "Grid samples, enlarged. The same bytes hold f² times as many."
        svg = _columns({f"f = {f}": images for f, images in pictures.factors.items()})
        figures.append(Figure("factors", "The same images at several factors", caption, svg))
    return figures


def memory_figures(pictures: Pictures, run: FinishedRun, label: str) -> list[Figure]:
    """What the run's memory held at the end."""
    figures = []
    held = f"of the {counted(run.exemplars, 'exemplar')} held at the end of seed {run.seed}"
    if len(pictures.exemplars):
        caption = f"{len(pictures.exemplars)} {held}, by class in the order learnt."
        svg = _exemplars(pictures.exemplars, pictures.exemplar_labels, run.classes)
        figures.append(Figure(f"memory-{label}", f"The buffer of {label}", caption, svg))
    if len(pictures.points):
        caption = f"The features of {len(pictures.points)} {held}. Only nearness has meaning."
        svg = _embedding(pictures.points, pictures.point_labels, run.classes)
        figures.append(Figure(f"tsne-{label}", f"t-SNE of the buffer of {label}", caption, svg))
    return figures


@drawing
def _columns(canvas: Canvas, columns: Mapping[str, np.ndarray], small: str = "") -> None:
    """Images side by side at one size, but for the `small` column, which is to scale."""
    first = next(iter(columns.values()))
    canvas.set_figheight(0.3 + len(first) * WIDTH / max(len(columns), 4))
    grid = canvas.subplots(len(first), len(columns), squeeze=False)
    for column, (title, images) in zip(grid.T, columns.items(), strict=True):
        column[0].set_title(title)
        half = images.shape[1] / first.shape[1] if title == small else 1
        for axes, image in zip(column, images, strict=False):
            axes.imshow(image, extent=(-half, half, -half, half))
            axes.set(xlim=(-1, 1), ylim=(-1, 1))
            axes.set_axis_off()


@drawing
def _exemplars(
    canvas: Canvas, images: np.ndarray, labels: np.ndarray, classes: Sequence[str]
) -> None:
    rows = {label: images[labels == label] for label in np.unique(labels)}
    height, width = images.shape[1:3]
    gap = max(1, width // 16)
    most = max(map(len, rows.values()))
    sheet = np.full((len(rows), height + gap, most, width + gap, 3), 255, np.uint8)
    for row, members in zip(sheet, rows.values(), strict=True):
        row[:height, : len(members), :width] = members.swapaxes(0, 1)
    canvas.set_figheight(0.1 + 0.47 * len(rows))
    axes = canvas.subplots()
    axes.imshow(sheet.reshape(len(rows) * (height + gap), -1, 3), extent=(0, most, len(rows), 0))
    names = [textwrap.fill(shortened(classes[label], 31), 16) for label in rows]
    axes.set_yticks(np.arange(len(rows)) + 0.47, names, fontsize=9)
    axes.set_xticks([])
    axes.tick_params(length=0)
    axes.spines[:].set_visible(False)


@drawing
def _embedding(
    canvas: Canvas, points: np.ndarray, labels: np.ndarray, classes: Sequence[str]
) -> None:
    axes = canvas.subplots()
    present, handles = np.unique(labels), []
    for index, label in enumerate(present):
        handles += axes.plot(*points[labels == label].T, linestyle="", markersize=5, **look(index))
    axes.set(xticks=[], yticks=[])
    axes.spines[:].set(visible=True, color="#d5dae2")
    legend_below(canvas, handles, [shortened(classes[label], 24) for label in present])


@drawing
def confusion_matrix(canvas: Canvas, truth: np.ndarray, guesses: np.ndarray) -> None:
    names = np.union1d(truth, guesses)
    counts = np.zeros((len(names),) * 2, int)
    np.add.at(counts, (np.searchsorted(names, truth), np.searchsorted(names, guesses)), 1)
    shares = 100 * counts / np.maximum(counts.sum(1, keepdims=True), 1)
    canvas.set_figheight(4.6 if len(names) > 4 else 3)
    axes = canvas.subplots()
    # On a square-root scale, a few mistakes still show among many classes.
    image = axes.imshow(shares, cmap="Blues", norm=PowerNorm(0.5, 0, 100))
    canvas.colorbar(image, shrink=0.7, label="% of the true class")
    axes.set(xlabel="Taken for", ylabel="True class")
    if len(names) > _MOST_NAMED:
        axes.set_xlabel("Taken for (classes by name, numbered from 0)")
        return
    labels = [shortened(name, 16) for name in names]
    axes.set_xticks(range(len(names)), labels, rotation=90 * (len(names) > 2), fontsize=8)
    axes.set_yticks(range(len(names)), labels, fontsize=8)
    for row, column in np.argwhere(counts) if len(names) <= 10 else ():
        colour = "white" if shares[row, column] > 35 else "black"
        axes.text(column, row, counts[row, column], ha="center", va="center", color=colour, size=8)


@drawing
def mistakes(
    canvas: Canvas, images: Sequence[np.ndarray], truth: np.ndarray, guesses: Sequence[str]
) -> None:
    rows = -(-len(images) // 4)
    canvas.set_figheight(1.55 * rows)
    grid = canvas.subplots(rows, 4, squeeze=False).ravel()
    for axes, image, name, guess in zip(grid, images, truth, guesses, strict=False):
        step = max(1, len(image) // 112)
        axes.imshow(image[::step, ::step])
        axes.set_title(f"{shortened(name, 19)}\n→ {shortened(guess, 17)}", fontsize=8)
    for axes in grid:
        axes.set_axis_off()
