"""The forms in which `learn`, `edit` and `info` print a lesson and a model."""

import json
from pathlib import Path
from typing import Any

from gps_keras.classifier.estimate import Estimate
from gps_keras.classifier.lessons import Lesson
from gps_keras.classifier.manifest import manifest
from gps_keras.utils.text import a_few, counted, printable, size_text, table

_MOST_CLASSES, _MOST_MOVES, _MOST_SUSPECTS, _MOST_WEAK = 12, 50, 10, 5


def lesson_as(
    format: str, lesson: Lesson, test: dict[str, Any] | None, place: Path, page: Path | None
) -> str:
    estimate, suspects = lesson.estimate, lesson.suspects
    counts = {name: getattr(lesson, name) for name in ("learned", "skipped", "relabelled")}
    if format == "json":
        content = {
            **counts,
            "moved": [move._asdict() for move in lesson.moved],
            "revision": lesson.model.revision,
            "classes": lesson.model.classes,
            "estimated_accuracy": lesson.estimated_accuracy,
            "estimated_from": estimate.images or None,
            "estimated_interval": estimate.interval,
            "estimate": estimate.figures(),
            "suspects": [suspect._asdict() for suspect in suspects],
            "test": test,
        }
        return json.dumps(content, indent=2) + "\n"
    lines = [
        f"Learnt {counted(lesson.learned, 'new image')}, skipped {lesson.skipped:,} that it knew, "
        f"and moved {lesson.relabelled:,} to another class.",
        model_summary(lesson.model.classes, place),
        *estimate_in_words(estimate),
    ]
    if test and test["images"]:
        lines.append(
            f"Accuracy on {counted(test['images'], 'test image')}: {test['accuracy']:.1%}."
        )
    if moved := [(x.path, x.was or "?", x.label) for x in lesson.moved[:_MOST_MOVES]]:
        lines += ["", table([("Moved", "From", "To"), *moved], "<<<")]
        if lesson.relabelled > _MOST_MOVES:
            lines.append(f"{lesson.relabelled:,} in all. --format=json would list them.")
    lines += weakest_classes(estimate)
    if suspects:
        rows = [("Perhaps mislabelled", "Filed under", "Likelier"), *suspects[:_MOST_SUSPECTS]]
        lines += ["", table(rows, "<<<")]
        lines.append(
            printable(f"{len(suspects):,} in all. {page or '--report=FILE.html'} shows them.")
        )
    return "\n".join(lines) + "\n"


def estimate_in_words(estimate: Estimate) -> list[str]:
    if not estimate.interval:
        return []
    low, high = estimate.interval
    lines = [
        f"Estimated accuracy: {estimate.accuracy:.1%} (95% interval {low:.1%} to {high:.1%}), from "
        f"leaving out each of {counted(estimate.images, 'image')} with its near-copies. This "
        "assumes new photos like these.",
        f"Mean over classes: {estimate.balanced_accuracy:.1%}.",
    ]
    if untried := [name for name, each in estimate.classes.items() if each.recall is None]:
        lines[-1] += f" Not counted, with too few different images: {a_few(untried)}."
    return list(map(printable, lines))


def weakest_classes(estimate: Estimate) -> list[str]:
    """The lines of a table, after a blank one. There are none if no image is mistaken."""
    rows = [
        (name, f"{each.images:,}", f"{each.recall:.1%}", str(each.taken_for))
        for name, each in estimate.weakest(_MOST_WEAK).items()
    ]
    header = ("Weakest classes", "Images", "Recognised", "Most often taken for")
    return ["", table([header, *rows], "<>><")] if rows else []


def model_summary(classes: dict[str, int], place: Path) -> str:
    shown = [f"{name} {count:,}" for name, count in list(classes.items())[:_MOST_CLASSES]]
    if len(classes) > _MOST_CLASSES:
        shown.append("...")
    size = size_text(sum(entry["bytes"] for entry in manifest(place)["files"].values()))
    listed = f": {', '.join(shown)}" if shown else ""
    return printable(f"The model in {place} ({size}) has {counted(len(classes), 'class')}{listed}.")
