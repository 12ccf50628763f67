"""The tables of the files that tools/measure_photos.py wrote."""

import json
from pathlib import Path
from typing import Any

from gps_keras.experiments.reports import units
from gps_keras.experiments.reports.page import Table

Results = dict[str, dict[tuple[str, str], dict[str, Any]]]
"""By the data set's title, and then by method and precision."""

TITLES = {
    "flowers102": "Flowers-102",
    "eurosat": "EuroSAT",
    "office31": "Office-31 †",
    "grocery": "Grocery Store †",
    "trashnet": "TrashNet †",
    "cifar100": "CIFAR-100 †",
    "gtsrb": "GTSRB †",
}
_DEFAULT = ("slda_plus", "float32")
_METHODS = {
    "Logistic regression": ("logistic", "float32"),
    "slda": ("slda", "float32"),
    "slda_plus": _DEFAULT,
}
_SHARES = {
    "Right": "accuracy",
    "Estimate": "estimated_accuracy",
    "Probability": "mean_probability",
    "Known": "accepted",
    "Wrong labels found": "wrong_labels_found",
}


def read(folder: Path) -> Results:
    found: Results = {title: {} for title in TITLES.values()}
    for file in folder.glob("*/results.json"):
        each = json.loads(file.read_text())
        found[TITLES[each["name"]]][each["method"], each["precision"]] = each
    return {title: runs for title, runs in found.items() if runs}


def accuracy_table(results: Results) -> Table:
    rows = []
    for title, runs in results.items():
        own = runs[_DEFAULT]
        images = f"{own['training_images']:,} + {own['test_images']:,}"
        cells = (_with_interval(runs[key]) for key in _METHODS.values())
        rows.append((title, str(own["classes"]), images, *cells))
    return Table(("Data", "Classes", "Training + test images", *_METHODS), rows, "<>>>>>")


def confidence_table(results: Results) -> Table:
    rows = [
        (title, *(units.percent(runs[_DEFAULT][name]) for name in _SHARES.values()))
        for title, runs in results.items()
    ]
    return Table(("Data", *_SHARES), rows, "<>>>>>")


def precision_table(results: Results) -> Table:
    changes = {
        title: runs["slda_plus", "int8"]["balanced_accuracy"] - runs[_DEFAULT]["balanced_accuracy"]
        for title, runs in results.items()
        if ("slda_plus", "int8") in runs
    }
    changes["Mean"] = sum(changes.values()) / len(changes)
    row = ("Points gained by int8", *(f"{100 * change:+.1f}" for change in changes.values()))
    return Table(("", *changes), [row], "<" + ">" * len(changes))


def _with_interval(run: dict[str, Any]) -> str:
    low, high = map(units.percent, run["balanced_interval"])
    return f"{units.percent(run['balanced_accuracy'])} ({low} to {high})"


TABLES = {"accuracy": accuracy_table, "confidence": confidence_table, "precision": precision_table}
