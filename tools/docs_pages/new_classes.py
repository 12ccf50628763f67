"""The tables of the files that tools/measure_new_classes.py wrote."""

import json
from collections.abc import Iterable
from pathlib import Path

import numpy as np

from docs_pages.photos import TITLES
from gps_keras.experiments.reports.page import Table

Figures = dict[str, list[float]]
"""By case/method/name: the mean, and half the width of its interval."""

_MEAN = "Mean"
_COUNTS = ("1", "3", "5", "10")
_METHODS = {
    "slda_plus": "slda_plus",
    "distance": "By distance",
    "imprinting": "Imprinting",
    "nearest_photo": "Nearest photo",
    "logistic": "Logistic regression",
    "teen": "TEEN",
}
_BY_SET = {
    "New": "1/slda_plus/new",
    "Old, before": "before/slda_plus/mean",
    "Old, after": "1/slda_plus/old",
    "Long tail": "tail/slda_plus/mean",
    "Probability": "tail/slda_plus/probability",
    "Known": "1/slda_plus/known",
    "AUROC": "unlearnt/slda_plus/auroc",
}


def read(folder: Path, encoder: str = "dinov2_small") -> dict[str, Figures]:
    return with_mean({x: folder / f"{name}-{encoder}/results.json" for name, x in TITLES.items()})


def with_mean(files: dict[str, Path]) -> dict[str, Figures]:
    """By the data set's title, with the mean of all sets last."""
    sets = {
        x: json.loads(file.read_text())["figures"] for x, file in files.items() if file.exists()
    }
    keys = next(iter(sets.values()))
    return sets | {_MEAN: {key: _mean_of(each[key] for each in sets.values()) for key in keys}}


def rivals_table(docs: Path) -> Table:
    """For the mean of all sets, and for each that nothing was tuned on."""
    sets, rows = read(docs / "class_results"), []
    for title in (_MEAN, *(x for x in sets if x != _MEAN and "†" not in x)):
        for method, name in _METHODS.items():
            if method != "distance" or title == _MEAN:
                cells = [
                    "/".join(in_words(sets[title][f"{n}/{method}/{x}"]) for x in ("new", "old"))
                    for n in _COUNTS
                ]
                tail = in_words(sets[title][f"tail/{method}/mean"])
                rows.append((title * (method == "slda_plus"), name, *cells, tail))
    return Table(("Data", "Method", *_COUNTS, "Long tail"), rows, "<<>>>>>")


def sets_table(docs: Path) -> Table:
    rows = [
        (title, *(f"{100 * figures[key][0]:.1f}" for key in _BY_SET.values()))
        for title, figures in read(docs / "class_results").items()
    ]
    return Table(("Data", *_BY_SET), rows, "<" + ">" * len(_BY_SET))


def encoders_table(docs: Path) -> Table:
    small, base = (read(docs / "encoder_results", x) for x in ("dinov2_small", "dinov2_base"))

    def gains(key: str) -> list[str]:
        return [f"{100 * (base[title][key][0] - small[title][key][0]):+.1f}" for title in base]

    rows = [(str(count), *gains(f"{count} each/slda_plus/mean")) for count in (5, 40)]
    return Table(("Photos per class", *base), rows, ">" * (len(base) + 1))


def _mean_of(figures: Iterable[list[float]]) -> list[float]:
    """The sets' draws are independent, so their errors add as squares."""
    means, reaches = np.transpose(list(figures))
    return [means.mean(), float(np.linalg.norm(reaches)) / len(means)]


def in_words(figure: list[float]) -> str:
    return f"{100 * figure[0]:.1f}±{100 * figure[1]:.1f}"


TABLES = {"rivals": rivals_table, "sets": sets_table, "encoders": encoders_table}
