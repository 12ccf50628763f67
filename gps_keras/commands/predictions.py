"""The forms in which `predict` prints its results."""

import csv
import io
import json
from collections.abc import Callable, Iterator, Sequence

from gps_keras.text import table

Labelled = Sequence[tuple[str, Sequence[tuple[str, float]]]]
"""Each file's path with its best (label, score) pairs."""

_COLUMNS = ("path", "rank", "label", "score")


def _rows(labelled: Labelled, text: Callable[[str], str] = str) -> Iterator[tuple[str, ...]]:
    yield _COLUMNS
    for path, guesses in labelled:
        for rank, (label, score) in enumerate(guesses, 1):
            yield text(path), str(rank), text(label), f"{score:.4f}"


def _as_table(labelled: Labelled) -> str:
    return table(list(_rows(labelled)), "<><>") + "\n"


def _as_csv(labelled: Labelled) -> str:
    def not_a_formula(text: str) -> str:
        return f"'{text}" if text.startswith(("=", "+", "-", "@", "\t", "\r")) else text

    output = io.StringIO()
    csv.writer(output, lineterminator="\n").writerows(_rows(labelled, not_a_formula))
    return output.getvalue()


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
