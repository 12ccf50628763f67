"""The forms in which `predict`, `suggest` and `evaluate` print their results."""

import json
from collections.abc import Callable, Iterator, Sequence
from decimal import Decimal
from typing import Any

from gps_keras.classifier.predictions import Prediction
from gps_keras.cli.flags import Flag
from gps_keras.utils.text import csv_text, table

FORMATS = ("table", "csv", "json")
PREDICTION_FLAGS = {
    "top_k": Flag("Labels for each image. Default: 1.", 1),
    "format": Flag("table, csv or json.", "table", choices=FORMATS),
    "skip_unreadable": Flag("Name unreadable files and label the rest.", False),
    "confidence": Flag(
        "Add each label's probability, and whether the image is of a known class.", False
    ),
}
_MOST_CONFUSIONS = 10


def prediction_entry(found: Prediction, top_k: int, confidence: bool) -> dict[str, Any]:
    """What `predict` prints of one image as JSON."""
    top: list[dict[str, Any]] = [{"label": x, "score": found.scores[x]} for x in found.top(top_k)]
    entry: dict[str, Any] = {"path": found.path, "label": found.label, "top": top}
    if confidence:
        for guess in top:
            guess["probability"] = found.probabilities[guess["label"]]
        entry |= {name: getattr(found, name) for name in ("probability", "known", "novelty")}
    return entry


def predictions_as(format: str, labelled: Sequence[dict[str, Any]], confident: bool) -> str:
    if format == "json":
        return json.dumps(labelled, indent=2) + "\n"
    if format == "csv":
        # As text, a negative score would be guarded like a formula.
        return csv_text(_prediction_rows(labelled, confident, Decimal))
    rows = list(_prediction_rows(labelled, confident, str))
    return table(rows, "<><>><"[: len(rows[0])]) + "\n"


def _prediction_rows(
    labelled: Sequence[dict[str, Any]], confident: bool, number: Callable
) -> Iterator[list[Any]]:
    yield ["path", "rank", "label", "score", *(["probability", "known"] if confident else [])]
    for entry in labelled:
        if not entry["top"]:
            yield [entry["path"], *[""] * (5 if confident else 3)]
        for rank, guess in enumerate(entry["top"], 1):
            row = [entry["path"], str(rank), guess["label"], number(f"{guess['score']:.4f}")]
            if confident:
                row += [number(f"{guess['probability']:.4f}"), json.dumps(entry["known"])]
            yield row


def figures_as(format: str, figures: dict[str, Any]) -> str:
    if format == "json":
        return json.dumps(figures, indent=2) + "\n"
    names = ("accuracy", "balanced_accuracy", "accepted", "calibration_error")
    classes, unlearnt = figures["classes"].items(), figures["unlearnt_classes"].items()
    if format == "csv":
        rows: list[Sequence[Any]] = [("figure", "class", "predicted", "images", "value")]
        rows += [(name, None, None, figures["images"], figures[name]) for name in names]
        rows += [("class_accuracy", n, None, x["images"], x["accuracy"]) for n, x in classes]
        rows += [("confusion", *each.values(), None) for each in figures["confusions"]]
        rows += [("unlearnt_rejected", n, None, x["images"], x["rejected"]) for n, x in unlearnt]
        return csv_text(rows)
    words = ("Accuracy", "Balanced accuracy", "Taken as known", "Calibration error")
    overall = [(w, f"{figures[n]:.1%}") for w, n in zip(words, names, strict=True) if classes]
    if classes:
        low, high = figures["interval"]
        overall.insert(1, ("Its 95% interval", f"{low:.1%} to {high:.1%}"))
    confusions = [
        [str(x) for x in each.values()] for each in figures["confusions"][:_MOST_CONFUSIONS]
    ]
    tables: list[tuple[Sequence[str], str, Sequence[Sequence[str]]]] = [
        (
            ("Class", "Images", "Accuracy"),
            "<>>",
            [(n, f"{x['images']:,}", f"{x['accuracy']:.1%}") for n, x in classes],
        ),
        (("Commonest confusions", "Taken for", "Images"), "<<>", confusions),
        (
            ("Never learnt", "Images", "Taken as not known"),
            "<>>",
            [(n, f"{x['images']:,}", f"{x['rejected']:.1%}") for n, x in unlearnt],
        ),
        (("Images of learnt classes", f"{figures['images']:,}"), "<>", overall),
    ]
    return "\n\n".join(table([head, *body], align) for head, align, body in tables if body) + "\n"
