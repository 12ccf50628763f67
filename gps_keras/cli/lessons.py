"""The forms in which `learn` and `edit` print what they did."""

import json
from pathlib import Path
from typing import Any

from gps_keras.classifier.folder import manifest
from gps_keras.classifier.lessons import Lesson
from gps_keras.utils.text import counted, printable, size_text, table

_MOST_CLASSES, _MOST_SUSPECTS = 12, 10


def lesson_as(format: str, lesson: Lesson, test: dict[str, Any] | None, place: Path) -> str:
    estimate, suspects = lesson.estimate, lesson.suspects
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
        model_summary(lesson.model.classes, place),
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


def model_summary(classes: dict[str, int], place: Path) -> str:
    shown = [f"{name} {count:,}" for name, count in list(classes.items())[:_MOST_CLASSES]]
    if len(classes) > _MOST_CLASSES:
        shown.append("...")
    size = size_text(sum(entry["bytes"] for entry in manifest(place)["files"].values()))
    listed = f": {', '.join(shown)}" if shown else ""
    return printable(f"The model in {place} ({size}) has {counted(len(classes), 'class')}{listed}.")
