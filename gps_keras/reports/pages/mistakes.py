"""Where a model goes wrong: a section of a run's report, and the page that `evaluate` writes."""

from pathlib import Path, PureWindowsPath

import numpy as np

from gps_keras.evaluation.scorecard import Scorecard
from gps_keras.reports import units
from gps_keras.reports.page import Figure, Page, Section, Table
from gps_keras.reports.plots import galleries
from gps_keras.reports.writers import as_html
from gps_keras.utils.atomic import write_text
from gps_keras.utils.text import counted

_WEAKEST, _WORST = 10, 12


def mistakes_section(card: Scorecard) -> Section:
    figures = card.figures()
    ranked = sorted(figures["classes"].items(), key=lambda pair: pair[1]["accuracy"])
    rows = []
    for name, each in ranked:
        others, counts = np.unique(
            card.guesses[(card.truth == name) & (card.guesses != name)], return_counts=True
        )
        taken_for = f"{others[counts.argmax()]} ({counts.max():,})" if len(others) else units.ABSENT
        rows.append((name, f"{each['images']:,}", units.percent(each["accuracy"]), taken_for))
    header = ("Class", "Test images", "Accuracy (%)", "Most often taken for")
    blocks: list[str | Table] = [
        "The weakest classes come first.",
        Table(header, rows[:_WEAKEST], "<>><"),
    ]
    if len(rows) > _WEAKEST:
        blocks.append(Table(header, rows[_WEAKEST:], "<>><", "The other classes"))
    caption = (
        "Each row is a class's test images, shared among the classes that they were taken for."
    )
    svg = galleries.confusion_matrix(card.truth[card.counted], card.guesses[card.counted])
    plots = [Figure("confusions", "Confusion matrix", caption, svg)]
    if len(worst := card.worst(_WORST)):
        images, files = zip(*map(card.picture, worst), strict=True)
        guesses = [f"{card.guesses[row]} {card.probability[row]:.0%}" for row in worst]
        svg = galleries.mistakes(images, card.truth[worst], guesses)
        caption = "The test images that it got wrong most surely: the true class, then its guess."
        plots.append(Figure("mistakes", "Worst mistakes", caption, svg))
        # No more of a path than finds the file: a page need not say where it was made.
        places = ["/".join(PureWindowsPath(file).parts[-2:]) for file in files]
        listed = list(zip(places, card.truth[worst], guesses, strict=True))
        if any(places):
            blocks.append(
                Table(("File", "Class", "Taken for"), listed, "<<<", "The worst mistakes' files")
            )
    return Section("Mistakes", blocks, plots)


def write_evaluation_page(file: Path, card: Scorecard, title: str) -> None:
    figures = card.figures()
    sections = [mistakes_section(card)] if figures["classes"] else []
    if unlearnt := figures["unlearnt_classes"]:
        rows = [(n, f"{x['images']:,}", units.percent(x["rejected"])) for n, x in unlearnt.items()]
        table = Table(("Class", "Images", "Taken as not known (%)"), rows, "<>>")
        sections.append(
            Section("Classes that it never learnt", ["They count in no accuracy.", table])
        )
    words = {
        "Accuracy": "accuracy",
        "Balanced accuracy": "balanced_accuracy",
        "Taken as known": "accepted",
    }
    headlines = [
        (w, f"{units.percent(figures[n])}%") for w, n in words.items() if figures["classes"]
    ]
    classes = counted(len(figures["classes"]), "learnt class")
    summary = f"{counted(figures['images'], 'image')} of {classes}."
    write_text(file, as_html(Page(title, summary, sections, headlines)))
