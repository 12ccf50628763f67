"""Charts of accuracy and cost. Each takes groups by their labels, and gives SVG."""

import math
import textwrap
from collections.abc import Mapping, Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.lines import Line2D
from matplotlib.ticker import FuncFormatter, LogLocator, MaxNLocator, NullFormatter

from gps_keras.experiments.reports import units
from gps_keras.experiments.reports.groups import Group
from gps_keras.experiments.reports.plots.canvas import (
    WIDTH,
    Canvas,
    drawing,
    legend_below,
    look,
    shortened,
)

Labelled = Mapping[str, Group]

CURVES_HINT = "The last point is the average end accuracy."
ANYTIME_HINT = "Each test is on the classes that had come by then. Their mean is the figure."
MATRICES_HINT = "Read down a column to see a task being forgotten."

_MOST_TASKS_WITH_NUMBERS = 10
_LARGEST_BUBBLE = 900


@drawing
def matrices(canvas: Canvas, groups: Labelled) -> None:
    """Each group's mean accuracy matrix, on one scale of colours."""
    columns = min(4, math.ceil(math.sqrt(len(groups))))
    rows = math.ceil(len(groups) / columns)
    canvas.set_figheight(0.6 + rows * (3.4 if columns == 1 else 4.2 / columns + 0.15))
    grid = canvas.subplots(rows, columns, squeeze=False)
    for axes in grid.flat[len(groups) :]:
        axes.set_axis_off()
    for index, (axes, (label, group)) in enumerate(zip(grid.flat, groups.items(), strict=False)):
        matrix, tasks = 100 * group.matrix, len(group.matrix)
        edges = (0.5, tasks + 0.5, tasks + 0.5, 0.5)
        image = axes.imshow(matrix, cmap="viridis", vmin=0, vmax=100, extent=edges)
        for axis in (axes.xaxis, axes.yaxis):
            axis.set_major_locator(MaxNLocator(10 // columns + 1, integer=True, steps=[1, 2, 5]))
        axes.tick_params(
            labelleft=index % columns == 0, labelbottom=index + columns >= len(groups), labelsize=9
        )
        if columns > 1:
            width = 56 // columns
            axes.set_title(textwrap.fill(shortened(label, 3 * width), width), fontsize=9)
        if tasks * columns <= _MOST_TASKS_WITH_NUMBERS:
            _write_numbers(axes, matrix)
    canvas.supxlabel("Tested on task", fontsize=10)
    canvas.supylabel("After learning task", fontsize=10)
    canvas.colorbar(image, ax=grid, label="Accuracy (%)", aspect=15 + 8 * rows)


def _write_numbers(axes: Axes, matrix: np.ndarray) -> None:
    for row, column in np.argwhere(np.isfinite(matrix)).tolist():
        value = matrix[row, column]
        colour = "white" if value < 55 else "black"
        axes.text(
            column + 1, row + 1, f"{value:.0f}", ha="center", va="center", color=colour, size=9
        )


@drawing
def curves(canvas: Canvas, groups: Labelled) -> None:
    """The accuracy on all tasks so far, with a band from the lowest seed to the highest."""
    axes = canvas.subplots()
    tasks = max(len(group.matrix) for group in groups.values())
    steps, lines = np.arange(1, tasks + 1), []
    for index, group in enumerate(groups.values()):
        seeds, style = 100 * group.curves, look(index)
        if len(group.matrix) < tasks:
            lines.append(axes.axhline(seeds.mean(), color=style["color"], linestyle="--"))
            continue
        every = steps[:: -math.ceil(tasks / 20)] - 1
        lines += axes.plot(steps, seeds.mean(0), markersize=4, markevery=every, **style)
        if len(seeds) > 1:
            low, high = seeds.min(0), seeds.max(0)
            axes.fill_between(steps, low, high, color=style["color"], alpha=0.15, linewidth=0)
    axes.set(xlabel="Tasks learnt", ylabel="Accuracy on the tasks so far (%)", ylim=(0, None))
    axes.set_ylim(top=min(102, 1.03 * axes.get_ylim()[1]))
    axes.xaxis.set_major_locator(MaxNLocator(integer=True, steps=[1, 2, 5]))
    axes.grid(axis="y")
    if len(groups) > 1:
        legend_below(canvas, lines, list(groups))


@drawing
def anytime(canvas: Canvas, groups: Labelled) -> None:
    """The tests within the stream, each averaged over the seeds that have it."""
    axes, lines = canvas.subplots(), []
    for index, group in enumerate(groups.values()):
        tests = np.concatenate([run.anytime_curve for run in group.runs])
        steps, places = np.unique(tests[:, 0], return_inverse=True)
        means = 100 * np.bincount(places, tests[:, 1]) / np.bincount(places)
        every = math.ceil(len(steps) / 20)
        lines += axes.plot(steps, means, markersize=4, markevery=every, **look(index))
    axes.set(xlabel="Steps", ylabel="Accuracy on the classes so far (%)", ylim=(0, None))
    axes.grid(axis="y")
    if len(groups) > 1:
        legend_below(canvas, lines, list(groups))


@drawing
def trade_off(canvas: Canvas, groups: Labelled, peaks: Sequence[int | None]) -> None:
    """Accuracy against time, in bubbles whose area is the peak memory where that is known."""
    axes = canvas.subplots()
    largest, handles = max(peak or 1 for peak in peaks), []
    for index, (group, peak) in enumerate(zip(groups.values(), peaks, strict=True)):
        place, style = (group.train_seconds, 100 * group.accuracy.mean), look(index)
        if peak:
            area = _LARGEST_BUBBLE * peak / largest
            axes.scatter(*place, s=area, color=style["color"], alpha=0.25, linewidths=0)
        axes.plot(*place, markersize=6, **style)
        handles.append(Line2D([], [], linestyle="", **style))
    _scale_x(axes, [group.train_seconds for group in groups.values()], (1, 2, 5))
    best = max(group.accuracy.mean for group in groups.values())
    axes.set(xlabel="Training time (s)", ylabel="Average end accuracy (%)")
    axes.set_ylim(0, 115 * best or 1)
    axes.grid()
    legend_below(canvas, handles, list(groups))


@drawing
def bytes_and_time(canvas: Canvas, groups: Sequence[Group]) -> None:
    """Accuracy against all of a learner's state, and beside it against its training time."""
    left, right = canvas.subplots(1, 2, sharey=True)
    families, handles = list(dict.fromkeys(group.family for group in groups)), []
    points = np.array(
        [((g.state_bytes or 0) / 1e6, g.train_seconds, 100 * g.accuracy.mean) for g in groups]
    )
    for index, family in enumerate(families):
        own = points[[group.family == family for group in groups]]
        megabytes, seconds, accuracies = own[own[:, 0].argsort()].T
        handles += left.plot(megabytes, accuracies, markersize=5, linewidth=1, **look(index))
        right.plot(seconds, accuracies, markersize=5, linewidth=1, **look(index))
    for axes, values, name in zip(
        (left, right), points.T, ("All state (MB)", "Training time (s)"), strict=False
    ):
        _scale_x(axes, list(values), (1,))
        axes.set_xlabel(name)
        axes.grid()
    left.set(ylabel="Average end accuracy (%)", ylim=(0, 1.1 * points[:, 2].max() or 1))
    legend_below(canvas, handles, families)


def _scale_x(axes: Axes, values: Sequence[float], ticks_in_a_decade: tuple[int, ...]) -> None:
    """Logarithmic, if the values span more than a decade."""
    axes.margins(0.12)
    if max(values) > 10 * min(values) > 0:
        axes.set_xscale("log")
        few_decades = max(values) < 300 * min(values)
        axes.xaxis.set_major_locator(LogLocator(subs=ticks_in_a_decade if few_decades else (1,)))
        axes.xaxis.set_major_formatter(FuncFormatter(lambda value, _: f"{value:,.10g}"))
        axes.xaxis.set_minor_formatter(NullFormatter())
    else:
        axes.set_xlim(0, 1.12 * max(values) or 1)


@drawing
def costs(canvas: Canvas, groups: Labelled, peaks: Sequence[int | None], memory: str) -> None:
    """Bars of training time, and of peak memory if any is known."""
    times = [group.train_seconds for group in groups.values()]
    panels: dict[str, tuple[list[float], list[str]]] = {
        "Training time": (times, [units.duration(time) for time in times])
    }
    if any(peaks):
        panels[memory] = ([peak or 0 for peak in peaks], [units.size(peak) for peak in peaks])
    labels = [textwrap.fill(shortened(label, 48), 24) for label in groups]
    lines = max(label.count("\n") + 1 for label in labels)
    canvas.set_size_inches(WIDTH, 0.5 + (0.1 + 0.15 * lines) * len(groups))
    row = canvas.subplots(1, len(panels), sharey=True, squeeze=False)[0]
    colours = [look(index)["color"] for index in range(len(groups))]
    for axes, (title, (values, texts)) in zip(row, panels.items(), strict=True):
        bars = axes.barh(range(len(groups)), values, color=colours, height=0.7)
        axes.bar_label(bars, texts, padding=3, fontsize=9)
        axes.set(title=title, xticks=[], xlim=(0, 1.45 * max(values) or 1))
        axes.spines["bottom"].set_visible(False)
        axes.tick_params(length=0)
    row[0].set_yticks(range(len(groups)), labels, fontsize=9)
    row[0].set_ylim(len(groups) - 0.5, -0.5)


@drawing
def resolution(canvas: Canvas, pairs: Sequence[tuple[Group, Group]]) -> None:
    """Bars for each pair of scr and gps, with the ratio of their accuracies."""
    axes = canvas.subplots()
    places, handles = np.arange(len(pairs)), []
    heights = np.array([[100 * group.accuracy.mean for group in pair] for pair in pairs])
    for side, colour in enumerate(("#9aa5b5", look(0)["color"])):
        handles.append(axes.bar(places + 0.38 * side - 0.19, heights[:, side], 0.38, color=colour))
    ratios = [f"{gps / scr:.2f}\N{MULTIPLICATION SIGN}" if scr else "" for scr, gps in heights]
    axes.bar_label(handles[1], ratios, padding=2)
    names = [
        f"{gps.first.settings['image_size']} px\n"
        f"{shortened(gps.first.data_name, max(5, 60 // len(pairs)))}\nK={gps.buffer}"
        for _, gps in pairs
    ]
    axes.set_xticks(places, names, fontsize=9)
    axes.set_ylabel("Average end accuracy (%)")
    axes.margins(y=0.12)
    axes.grid(axis="y")
    legend_below(canvas, handles, ["scr", "gps"])
