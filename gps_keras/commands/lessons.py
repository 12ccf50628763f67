"""The forms in which `learn` and `edit` print what they did."""

from __future__ import annotations

import json
from pathlib import Path
from typing import TYPE_CHECKING

from gps_keras.models.folder import manifest
from gps_keras.utils.text import counted, printable, size_text, table

if TYPE_CHECKING:
    from gps_keras.evaluation.scorecard import Scorecard
    from gps_keras.models.model import Model
    from gps_keras.teaching.lessons import Lesson

_MOST_CLASSES, _MOST_SUSPECTS = 12, 10


def lesson_as(format: str, lesson: Lesson, card: Scorecard | None, place: Path) -> str:
    estimate, suspects, test = lesson.estimate, lesson.suspects, card and card.figures()
    counts = {name: getattr(lesson, name) for name in ("learned", "skipped", "relabelled")}
    if format == "json":
        content = {
            **counts,
            "classes": lesson.model.classes,
            "estimated_accuracy": lesson.estimated_accuracy,
            "estimated_from": estimate and estimate.images,
            "estimated_interval": estimate and estimate.interval,
            "suspects": [suspect._asdict() for suspect in suspects],
            "test": test,
        }
        return json.dumps(content, indent=2) + "\n"
    lines = [
        f"Learnt {counted(lesson.learned, 'new image')}, skipped {lesson.skipped:,} that it knew, "
        f"and moved {lesson.relabelled:,} to another class.",
        model_summary(lesson.model, place),
        *([estimate.in_words()] if estimate else []),
    ]
    if test and test["images"]:
        lines.append(
            f"Accuracy on {counted(test['images'], 'test image')}: {test['accuracy']:.1%}."
        )
    if suspects:
        rows = [("Perhaps mislabelled", "Filed under", "Likelier"), *suspects[:_MOST_SUSPECTS]]
        lines += ["", table(rows, "<<<")]
        lines.append(f"{len(suspects):,} in all. --report=FILE.html shows them.")
    return "\n".join(lines) + "\n"


def model_summary(model: Model, place: Path) -> str:
    shown = [f"{name} {count:,}" for name, count in list(model.classes.items())[:_MOST_CLASSES]]
    listed = ", ".join(shown + ["..."] * (len(model.names) > _MOST_CLASSES))
    size = sum(entry["bytes"] for entry in manifest(place)["files"].values())
    classes = counted(len(model.names), "class") + f": {listed}" * bool(shown)
    return printable(f"The model in {place} ({size_text(size)}) has {classes}.")
