"""Where a model goes wrong: a section of a run's report, and the page that `evaluate` writes."""

import collections
from pathlib import Path, PureWindowsPath
from typing import Any

import numpy as np

from gps_keras.core.scorecard import Scorecard
from gps_keras.experiments.reports import units
from gps_keras.experiments.reports.page import Figure, Page, Section, Table
from gps_keras.experiments.reports.plots import galleries
from gps_keras.experiments.reports.writers import as_html
from gps_keras.utils.atomic import write_text
from gps_keras.utils.text import counted

_WEAKEST, _WORST = 10, 12
_MOST_IN_A_MATRIX = 300


def mistakes_section(card: Scorecard) -> Section:
    figures = card.figures()
    ranked = sorted(figures["classes"].items(), key=lambda pair: pair[1]["accuracy"])
    wrong, taken_for = card.truth != card.guesses, dict[str, str]()
    pairs = collections.Counter(zip(card.truth[wrong], card.guesses[wrong], strict=True))
    for (name, guess), count in pairs.most_common():
        taken_for.setdefault(name, f"{guess} ({count:,})")
    rows = [
        (name, f"{x['images']:,}", units.percent(x["accuracy"]), taken_for.get(name, units.ABSENT))
        for name, x in ranked
    ]
    header = ("Class", "Test images", "Accuracy (%)", "Most often taken for")
    blocks: list[str | Table] = [
        "The weakest classes come first.",
        Table(header, rows[:_WEAKEST], "<>><"),
    ]
    if len(rows) > _WEAKEST:
        blocks.append(Table(header, rows[_WEAKEST:], "<>><", "The other classes"))
    plots = []
    if len(worst := card.worst(_WORST)):
        images, files = zip(*map(card.picture, worst), strict=True)
        guesses = [f"{card.guesses[row]} {card.probability[row]:.0%}" for row in worst]
        svg = galleries.mistakes(images, card.truth[worst], guesses)
        caption = "The model's most confident mistakes: the true class, then the guess."
        plots.append(Figure("mistakes", "Worst mistakes", caption, svg))
        # No more of a path than finds the file: a page need not say where it was made.
        places = ["/".join(PureWindowsPath(file).parts[-2:]) for file in files]
        listed = list(zip(places, card.truth[worst], guesses, strict=True))
        if any(places):
            blocks.append(
                Table(("File", "Class", "Taken for"), listed, "<<<", "The worst mistakes' files")
            )
    truth, guesses_made = card.truth[card.counted], card.guesses[card.counted]
    if len(np.union1d(truth, guesses_made)) <= _MOST_IN_A_MATRIX:
        caption = "Each row shows what the test images of one class were taken for."
        svg = galleries.confusion_matrix(truth, guesses_made)
        plots.append(Figure("confusions", "Confusion matrix", caption, svg))
    return Section("Mistakes", blocks, plots)


def accuracy_headlines(figures: dict[str, Any]) -> list[tuple[str, str]]:
    """The accuracy in a scorecard's figures, with its counts and its interval."""
    if not (images := figures["images"]):
        return []
    right, (low, high) = round(figures["accuracy"] * images), figures["interval"]
    return [
        (f"Accuracy: {right:,} of {images:,} right", f"{figures['accuracy']:.1%}"),
        ("Its 95% interval", f"{low:.1%} to {high:.1%}"),
    ]


def write_evaluation_page(file: Path, card: Scorecard, title: str) -> None:
    figures = card.figures()
    sections = [mistakes_section(card)] if figures["classes"] else []
    if unlearnt := figures["unlearnt_classes"]:
        rows = [(n, f"{x['images']:,}", units.percent(x["rejected"])) for n, x in unlearnt.items()]
        table = Table(("Class", "Images", "Taken as not known (%)"), rows, "<>>")
        sections.append(
            Section("Classes that it never learnt", ["They count in no accuracy.", table])
        )
    words = {"Balanced accuracy": "balanced_accuracy", "Taken as known": "accepted"}
    headlines = accuracy_headlines(figures) + [
        (w, f"{units.percent(figures[n])}%") for w, n in words.items() if figures["classes"]
    ]
    classes = counted(len(figures["classes"]), "learnt class")
    summary = f"{counted(figures['images'], 'image')} of {classes}."
    write_text(file, as_html(Page(title, summary, sections, headlines)))
