"""The forms in which `predict` prints its results."""

import json
from collections.abc import Callable, Iterator, Sequence
from decimal import Decimal
from typing import Any

from gps_keras.utils.text import csv_text, table

Labelled = Sequence[tuple[str, Sequence[tuple[str, float]]]]
"""Each file's path with its best (label, score) pairs."""

_COLUMNS = ("path", "rank", "label", "score")


def _rows(labelled: Labelled, number: Callable[[str], object] = str) -> Iterator[Sequence[Any]]:
    yield _COLUMNS
    for path, guesses in labelled:
        for rank, (label, score) in enumerate(guesses, 1):
            yield path, str(rank), label, number(f"{score:.4f}")


def _as_table(labelled: Labelled) -> str:
    return table(list(_rows(labelled)), "<><>") + "\n"


def _as_csv(labelled: Labelled) -> str:
    # As text, a negative score would be guarded like a formula.
    return csv_text(_rows(labelled, Decimal))


def _as_json(labelled: Labelled) -> str:
    entries = [
        {
            "path": path,
            "label": guesses[0][0],
            "top": [{"label": label, "score": score} for label, score in guesses],
        }
        for path, guesses in labelled
    ]
    return json.dumps(entries, indent=2) + "\n"


FORMATS = {"table": _as_table, "csv": _as_csv, "json": _as_json}
