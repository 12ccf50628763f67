"""The page that `learn --report` writes: the images that seem mislabelled."""

from pathlib import Path

import numpy as np

from gps_keras.classifier.lessons import Lesson
from gps_keras.classifier.photos import pixels_of
from gps_keras.cli.lessons import estimate_in_words
from gps_keras.experiments.reports.page import Figure, Page, Section, Table
from gps_keras.experiments.reports.plots import galleries
from gps_keras.experiments.reports.writers import as_html
from gps_keras.utils.arrays import batched
from gps_keras.utils.atomic import write_text
from gps_keras.utils.text import counted

_PER_FIGURE, _MOST_SHOWN = 12, 48


def write_suspects_page(file: Path, lesson: Lesson, title: str) -> None:
    suspects, estimate, figures = lesson.suspects, lesson.estimate, []
    samples = [sample for sample, _ in lesson.suspect_samples()]
    for rows in batched(range(min(len(suspects), _MOST_SHOWN)), _PER_FIGURE):
        labels = np.array([f"{row + 1}. {suspects[row].label}" for row in rows])
        images = [pixels_of(lesson.model, samples[row])[0] for row in rows]
        svg = galleries.mistakes(images, labels, [suspects[row].likelier for row in rows])
        caption = "The class that each image is filed under, then the likelier one."
        figures.append(Figure(f"from-{rows[0]}", f"{rows[0] + 1} to {rows[-1] + 1}", caption, svg))
    advice = "If a label is wrong, move the file to the right folder and run learn again."
    listed = [(str(place), *suspect) for place, suspect in enumerate(suspects, 1)]
    files = Table(("", "File", "Filed under", "Likelier"), listed, "><<<")
    sections = [Section("The clearest cases", [advice], figures), Section("Files", [files])]
    summary = " ".join(estimate_in_words(estimate)) or "This model cannot leave any image out."
    headlines = [("Perhaps mislabelled", counted(len(suspects), "image"))]
    write_text(file, as_html(Page(title, summary, sections * bool(suspects), headlines)))
