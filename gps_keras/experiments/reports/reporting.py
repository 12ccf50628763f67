"""Finding the runs under some folders, and writing the report of them all."""

import math
import os
from collections.abc import Iterator, Sequence
from pathlib import Path

from gps_keras.experiments.reports import groups, tables
from gps_keras.experiments.reports.output import (
    check_folder,
    places_to_publish,
    require_room,
    write_report,
)
from gps_keras.experiments.reports.page import Table
from gps_keras.experiments.reports.pages import summary_page
from gps_keras.experiments.reports.plots.pictures import PICTURES, Pictures
from gps_keras.experiments.reports.record import FinishedRun
from gps_keras.storage import run_folder
from gps_keras.utils.errors import InputError

_MOST_REASONS = 5


def report_runs(
    roots: Sequence[Path],
    output: Path,
    *,
    title: str,
    with_pictures: bool,
    publish_to: Path | None,
    baseline: str | None = None,
) -> tuple[dict[str, list[Table]], list[tuple[str, str]]]:
    """Writes the report of all runs under `roots`. Returns its tables, and what it left out."""
    found, problems = find_runs(roots)
    if not found:
        reasons = [f"{place}: {reason}" for place, reason in problems[:_MOST_REASONS]]
        where = ", ".join(map(str, roots))
        raise InputError("\n".join([f"There is no finished run in or under {where}.", *reasons]))
    for flag, path in (("--output_dir", output), ("--publish_dir", publish_to)):
        if path and any(
            (path / name).exists() for name in (run_folder.RESULTS, run_folder.IDENTITY)
        ):
            raise InputError(f"{path} is a run's own folder. Choose another {flag}.")

    check_folder(output)
    runs, duplicates = groups.distinct(found)
    copies = {}
    if publish_to:
        require_room(publish_to, "--publish_dir")
        published = find_runs([publish_to])[0] if publish_to.exists() else []
        copies = places_to_publish(runs, published, publish_to)

    comparisons, pictures = groups.compare(runs), {}
    names = {name for each in comparisons for name in each.labels(each.groups)}
    if baseline not in (None, *names):
        raise InputError(
            f"--baseline={baseline} names no row. Use one of {'; '.join(sorted(names))}."
        )
    for run in (run for each in comparisons for run in summary_page.pictured(each)):
        try:
            if with_pictures and run.pictures:
                pictures[run] = Pictures.load(run.pictures, len(run.classes))
        except InputError as error:
            problems.append((f"{run.place}/{PICTURES}", f"{error} The run itself counts."))
    problems += duplicates
    page = summary_page.summary_page(comparisons, pictures, problems, title, baseline)
    write_report(output, page, comparisons)
    for place, run in copies.items():
        place.mkdir(parents=True)
        run_folder.write_json(place / run_folder.RESULTS, run.results)
    shown = {
        x.title: (tables.results_table(x), tables.paired_table(x, baseline)) for x in comparisons
    }
    return {title: list(filter(None, both)) for title, both in shown.items()}, problems


def find_runs(roots: Sequence[Path]) -> tuple[list[FinishedRun], list[tuple[str, str]]]:
    """The finished runs at or under `roots`, and (place, reason) for each that cannot be used."""
    for root in roots:
        if not root.is_dir() and not (root.is_file() and root.name == run_folder.RESULTS):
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
                problems.append((place, str(error)))
            except ValueError as error:
                problems.append((place, f"{run_folder.RESULTS} is damaged: {error}."))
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


def _read(path: Path, place: str) -> FinishedRun | None:
    names = {entry.name for entry in path.iterdir()}
    if run_folder.RESULTS not in names:
        if run_folder.IDENTITY in names:
            raise InputError("The run has not finished.")
        return None
    results = run_folder.read_results(path, run_folder.RESULTS, checked=False)
    try:
        run = FinishedRun(results, place, path / PICTURES if PICTURES in names else None)
    except KeyError as error:
        raise ValueError(f"it has no {error}") from error
    except (AttributeError, TypeError) as error:
        raise ValueError("it is not laid out as a run's results") from error
    if math.isnan(run.accuracy):
        raise InputError("The run had no test images.")
    return run
