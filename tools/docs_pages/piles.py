"""The table and the curves of the files that tools/measure_suggestions.py wrote."""

from pathlib import Path

import numpy as np

from docs_pages.new_classes import Figures, in_words, with_mean
from docs_pages.photos import TITLES
from gps_keras.experiments.reports.page import Table
from gps_keras.experiments.reports.plots.canvas import Canvas, drawing, legend_below, look
from gps_keras.experiments.reports.units import ABSENT

_COUNTS = (2, 4, 6, 8)
_WAYS = {"suggest": "suggest", "random": "At random", "even": "As many of each class"}


def read(docs: Path, largest: int = 40) -> dict[str, Figures]:
    return with_mean(
        {x: docs / f"pile_results/{name}-{largest}.json" for name, x in TITLES.items()}
    )


def table(docs: Path) -> Table:
    """The lead of suggestions over random photos."""
    small, large = read(docs), read(docs, 100)
    rows = [
        (
            title.removesuffix(" †"),  # That marks the tuning of slda_plus, not of this rule.
            *(in_words(figures[f"lead/{n}"]) for n in (2, 4, 8)),
            *(in_words(large[title][f"lead/{n}"]) if title in large else ABSENT for n in (2, 8)),
        )
        for title, figures in small.items()
    ]
    return Table(("Labels per class", "2", "4", "8", "Larger piles: 2", "8"), rows, "<>>>>>")


@drawing
def curves(canvas: Canvas, sets: dict[str, Figures]) -> None:
    axes, mean, series = canvas.subplots(), [*sets.values()][-1], dict[str, object]()
    for index, (way, name) in enumerate(_WAYS.items()):
        points = 100 * np.transpose([mean[f"{way}/{n}"] for n in _COUNTS])
        series[name] = axes.errorbar(_COUNTS, *points, **look(index))
    series["The whole pile"] = axes.axhline(100 * mean["all"][0], color="grey", linestyle="--")
    axes.set(xlabel="Labels per class, on average", ylabel="Mean over classes (%)", xticks=_COUNTS)
    axes.grid(axis="y")
    legend_below(canvas, list(series.values()), list(series))
