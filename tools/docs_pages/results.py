"""Fills the marked blocks of docs/results.md from the published runs."""

import re
from collections.abc import Callable
from pathlib import Path

import numpy as np

from docs_pages import new_classes, photos, piles, studies
from gps_keras.data.catalog import NAMED_SETS
from gps_keras.experiments.reports import groups, paper, tables
from gps_keras.experiments.reports.page import Table
from gps_keras.experiments.reports.plots import charts
from gps_keras.experiments.reports.plots.canvas import Canvas, drawing, legend_below, look
from gps_keras.experiments.reports.reporting import find_runs
from gps_keras.experiments.reports.writers import markdown_table

_BLOCK = re.compile(r"(<!-- (\w+) ?(\w*) -->\n).*?(<!-- end -->)", re.DOTALL)
_LEFT_TO_THE_REPORT = ("95% CI", "Paper's GPS", "Peak RAM", "Extra state")
_ONLY_FOR_FULL_SETS = ("Forgetting (%)", "Training time", "All state")
_STREAMS = {"Blurry": "stream", "Long tail": "imbalance"}
_IN_THE_FIGURE = ("gps", "scr", "er", "gps_plus", "slda_plus")
_ON_PHOTOS: dict[str, Callable[[Path, str], Table]] = {
    "photos": lambda docs, name: photos.TABLES[name](photos.read(docs / "photo_results")),
    "classes": lambda docs, name: new_classes.TABLES[name](docs),
    "piles": lambda docs, name: piles.table(docs),
}


def results_page(docs: Path) -> tuple[str, dict[str, bytes]]:
    """The page's text, and its figures by their paths."""
    runs, problems = find_runs([docs / "results"])
    comparisons = {_key(each): each for each in groups.compare(runs)}
    unshown = set(comparisons)
    figures = {"pile_results/curves.svg": piles.curves(piles.read(docs))}

    def filled(block: re.Match[str]) -> str:
        start, kind, name, end = block.groups()
        if kind == "table":
            unshown.remove(name)
            usual = [x for x in comparisons[name].groups if not studies.varies_storage(x)]
            text = markdown_table(_narrowed(tables.results_table(groups.Comparison(usual)), name))
        elif kind == "storage":
            text = markdown_table(
                studies.storage(comparisons[name], docs / "results/bilinear.json")
            )
        elif kind == "streams":
            keys = {title: f"{name}_{setting}" for title, setting in _STREAMS.items()}
            unshown.difference_update(keys.values())
            text = markdown_table(studies.streams({x: comparisons[key] for x, key in keys.items()}))
        elif kind in _ON_PHOTOS:
            text = markdown_table(_ON_PHOTOS[kind](docs, name))
        elif kind == "figure":
            shown = [g for g in comparisons[name].groups if g.first.method in _IN_THE_FIGURE]
            figures[f"results/{name}.svg"] = charts.bytes_and_time(shown)
            text = f"![Accuracy against bytes and against training time](results/{name}.svg)"
        elif kind == "budgets":
            figures[f"results/{name}-budgets.svg"] = against_budget(comparisons[name])
            text = f"![gps and scr against K, here and in the paper](results/{name}-budgets.svg)"
        else:
            missing = len(paper.not_run(runs))
            text = f"{missing} of the paper's {len(paper.PUBLISHED)} experiments have not been run."
        return f"{start}\n{text}\n\n{end}"

    text = _BLOCK.sub(filled, (docs / "results.md").read_text(encoding="utf-8"))
    groups_shown = sum(len(each.groups) for each in comparisons.values())
    if problems or unshown or groups_shown != len({run.experiment for run in runs}):
        raise ValueError(f"Some published runs would not be on the page: {problems or unshown}")
    return text, figures


def _key(comparison: groups.Comparison) -> str:
    """The data's name, then that of any setting that makes another stream of it."""
    run = comparison.example
    others = [name for name in (*_STREAMS.values(), "max_classes") if name in run.settings]
    return "_".join([run.data_name, *others])


def measured(comparison: groups.Comparison) -> dict[paper.Cell, groups.Group]:
    """For each of the paper's experiments, the group in float32 that has the most seeds."""
    return {
        published.cell: group
        for group in sorted(comparison.groups, key=lambda group: len(group.runs))
        if (published := paper.counterpart(group.first)) and "precision" not in group.options
    }


@drawing
def against_budget(canvas: Canvas, comparison: groups.Comparison) -> None:
    """The paper's main claim: gps and scr at each K, beside the runs that repeat them."""
    axes, ours, series = canvas.subplots(), measured(comparison), {}
    for index, (method, factor) in enumerate((("gps", 2), ("scr", 1))):
        wanted = (comparison.example.data_name, method, factor)
        cells = [x for x in paper.PUBLISHED if (x.dataset, x.method, x.factor) == wanted]
        theirs = [(x.buffer, paper.PUBLISHED[x].mean, paper.PUBLISHED[x].deviation) for x in cells]
        spreads = {x.buffer: ours[x].accuracy for x in cells if x in ours}
        here = [(k, 100 * x.mean, 100 * (x.deviation or 0)) for k, x in spreads.items()]
        faint = {"linestyle": "--", "linewidth": 1, "markerfacecolor": "white", "alpha": 0.7}
        # Each series stands a little aside, so that no bar hides another.
        for name, points, shift, style in (
            (f"{method}, here", here, 1.02, {"markersize": 7}),
            (f"{method}, the paper", theirs, 0.94, faint),
        ):
            if points:
                budgets, means, deviations = np.array(points, float).T
                places = budgets * (shift + 0.04 * index)
                series[name] = axes.errorbar(places, means, deviations, **look(index), **style)
    axes.set(xscale="log", xlabel="K, the replay buffer in full-size images", ylim=(0, None))
    axes.set_ylabel("Average end accuracy (%)")
    axes.set_xticks(budgets, [f"{k:g}" for k in budgets])
    axes.minorticks_off()
    axes.grid(axis="y")
    legend_below(canvas, list(series.values()), list(series))


def _narrowed(table: Table, data: str) -> Table:
    dropped = _LEFT_TO_THE_REPORT + _ONLY_FOR_FULL_SETS * (data not in NAMED_SETS)
    dropped += ("f",) * (data != "mini_imagenet_max_classes")
    kept = [n for n, name in enumerate(table.header) if name not in dropped]
    header, align, *rows = (
        [row[n] for n in kept] for row in (table.header, table.align, *table.rows)
    )
    return Table(header, rows, "".join(align))
