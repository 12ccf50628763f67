"""Run folders as reports see them: a run's own report, and the report of many."""

from __future__ import annotations

import dataclasses
import os
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from gps_keras.atomic import write_text
from gps_keras.errors import InputError
from gps_keras.figures.page import Table
from gps_keras.figures.pictures import Pictures
from gps_keras.figures.record import Record
from gps_keras.runs import folder
from gps_keras.runs.config import RunConfig
from gps_keras.runs.methods import METHODS

if TYPE_CHECKING:
    from gps_keras.learners.learner import Learner
    from gps_keras.runs.plan import Plan

REPORT = "report.html"
PICTURES = "pictures.npz"

_MOST_REASONS = 5


def write_run_report(plan: Plan, learner: Learner, results: dict[str, Any]) -> None:
    """Writes the run's page, and the pictures that a report of many runs can show."""
    # Reading runs must not wait for TensorFlow or matplotlib.
    from gps_keras.figures.as_html import as_html
    from gps_keras.figures.capture import EXAMPLE_CLASSES, IMAGES_PER_EXAMPLE, capture
    from gps_keras.figures.run_page import run_page

    stream = plan.tasks[0].train
    examples = [
        np.asarray(stream.images[stream.rows[stream.labels == label][:IMAGES_PER_EXAMPLE]])
        for label in np.unique(stream.labels)[:EXAMPLE_CLASSES]
    ]
    pictures = capture(learner, examples)
    pictures.save(plan.folder / PICTURES)
    write_text(plan.folder / REPORT, as_html(run_page(_record(results, plan.folder), pictures)))


def report_runs(
    roots: Sequence[Path],
    output: Path,
    *,
    title: str,
    with_pictures: bool,
    publish_to: Path | None,
) -> tuple[dict[str, Table], list[tuple[str, str]]]:
    """Writes the report of all runs under `roots`. Returns its tables, and what it left out."""
    found, problems = find_runs(roots)
    if not found:
        reasons = [f"{place}: {reason}" for place, reason in problems[:_MOST_REASONS]]
        where = ", ".join(map(str, roots))
        raise InputError("\n".join([f"There is no finished run in or under {where}.", *reasons]))
    for flag, path in (("--output_dir", output), ("--publish_dir", publish_to)):
        if path and any((path / name).exists() for name in (folder.RESULTS, folder.IDENTITY)):
            raise InputError(f"{path} is a run's own folder. Choose another {flag}.")
    from gps_keras.figures import groups, publishing, summary_page, tables
    from gps_keras.figures.output import check_folder, require_room, write_report

    check_folder(output)
    runs, duplicates = groups.distinct(found)
    copies = {}
    if publish_to:
        require_room(publish_to, "--publish_dir")
        published = find_runs([publish_to])[0] if publish_to.exists() else []
        copies = publishing.places_to_publish(runs, published, publish_to)

    comparisons, pictures = groups.compare(runs), {}
    for run in (run for each in comparisons for run in summary_page.pictured(each)):
        try:
            if with_pictures and run.pictures:
                pictures[run] = Pictures.load(run.pictures, len(run.classes))
        except InputError as error:
            problems.append((f"{run.place}/{PICTURES}", f"{error} The run itself counts."))
    problems += duplicates
    page = summary_page.summary_page(comparisons, pictures, problems, title)
    write_report(output, page, comparisons)
    for place, run in copies.items():
        place.mkdir(parents=True)
        folder.write_json(place / folder.RESULTS, run.results)
    return {each.title: tables.results_table(each) for each in comparisons}, problems


def find_runs(roots: Sequence[Path]) -> tuple[list[Record], list[tuple[str, str]]]:
    """The finished runs at or under `roots`, and (place, reason) for each that cannot be used."""
    for root in roots:
        if not root.is_dir() and not (root.is_file() and root.name == folder.RESULTS):
            raise InputError(f"{root} is not a folder. Give run folders, or folders of them.")
    runs, problems = [], []
    visited: set[Path] = set()
    tops = {(root if root.is_dir() else root.parent).resolve() for root in roots}
    for top in sorted(tops):
        for path in _folders(top, visited):
            place = (_short_name(top, tops) / path.relative_to(top)).as_posix()
            try:
                if run := _read(path, place):
                    runs.append(run)
            except InputError as error:
                problems.append((place, str(error).replace(f"{path}{os.sep}", "")))
            except ValueError as error:
                problems.append((place, f"{folder.RESULTS} is damaged: {error}."))
            except OSError as error:
                problems.append((place, f"It cannot be read: {error.strerror}."))
    return runs, problems


def _short_name(top: Path, tops: set[Path]) -> Path:
    """No more of the path than tells it from the others: a page need not say where it was made."""
    count = 1
    while sum(other.parts[-count:] == top.parts[-count:] for other in tops) > 1:
        count += 1
    return Path(*top.parts[-count:])


def _folders(top: Path, visited: set[Path]) -> Iterator[Path]:
    """`top` and the folders under it, through links too, each once. Hidden ones are passed over."""
    if top.resolve() in visited:
        return
    visited.add(top.resolve())
    yield top
    if os.access(top, os.R_OK | os.X_OK):
        for entry in sorted(top.iterdir()):
            if not entry.name.startswith(".") and entry.is_dir():
                yield from _folders(entry, visited)


def _read(path: Path, place: str) -> Record | None:
    names = {entry.name for entry in path.iterdir()}
    if folder.RESULTS in names:
        record = _record(folder.read_results(path), path)
        pictures = path / PICTURES if PICTURES in names else None
        return dataclasses.replace(record, place=place, pictures=pictures)
    if folder.IDENTITY in names:
        raise InputError("The run has not finished.")
    return None


def _record(results: dict[str, Any], path: Path) -> Record:
    defaults = {name: vars(method) for name, method in METHODS.items()}
    return Record.of(results, place=path.name, deciding=RunConfig().deciding(), defaults=defaults)
