"""The files of a report and runs' public copies, written without losing anything else."""

import json
from collections.abc import Iterable, Iterator, Mapping, Sequence
from pathlib import Path

from gps_keras.experiments.reports.groups import Comparison
from gps_keras.experiments.reports.page import Page
from gps_keras.experiments.reports.record import FinishedRun
from gps_keras.experiments.reports.tables import results_table
from gps_keras.experiments.reports.writers import as_csv, as_html, as_latex, as_markdown
from gps_keras.utils.atomic import replacing, write_text
from gps_keras.utils.errors import InputError, require_version
from gps_keras.utils.text import digest, slug

FORMAT_VERSION = 1

HTML, MARKDOWN, CSV, LATEX = PAGES = ("report.html", "report.md", "report.csv", "report.tex")
FIGURES = "figures"
MANIFEST = ".report.json"
"""Lists what the last report wrote, which is all that the next may replace or delete."""


def check_folder(folder: Path, names: Sequence[str] = PAGES) -> set[str]:
    """Returns the last report's files, unless one of `names` is there and is not among them."""
    ours = _read_manifest(folder / MANIFEST)
    for name in names:
        if ((folder / name).exists() and name not in ours) or (folder / name).is_dir():
            raise InputError(
                f"{folder / name} exists and is not from an earlier report. "
                "Move it, or choose another --output_dir."
            )
    require_room(folder / FIGURES, "--output_dir")
    return ours


def require_room(folder: Path, flag: str) -> None:
    """Refuses a folder that cannot be made because a file is in its way."""
    nearest = next(path for path in (folder, *folder.absolute().parents) if path.exists())
    if not nearest.is_dir():
        raise InputError(f"{nearest} is a file, not a folder. Choose another {flag}.")


def write_report(folder: Path, page: Page, comparisons: Sequence[Comparison]) -> None:
    markdown, figures = as_markdown(page, FIGURES)
    texts = {
        HTML: as_html(page),
        MARKDOWN: markdown,
        CSV: as_csv(comparisons),
        LATEX: as_latex({each.title: results_table(each) for each in comparisons}),
    }
    encoded = {name: text.encode(errors="backslashreplace") for name, text in texts.items()}
    _replace_files(folder, figures | encoded)


def _replace_files(folder: Path, files: Mapping[str, bytes]) -> None:
    earlier = check_folder(folder, list(files))
    folder.mkdir(parents=True, exist_ok=True)
    # Claimed first, so that a report which is cut short can be repeated.
    _write_manifest(folder, earlier | set(files))
    for name, content in files.items():
        (folder / name).parent.mkdir(exist_ok=True)
        with replacing(folder / name) as scratch:
            scratch.write_bytes(content)
    for figure in (folder / FIGURES).glob("*.svg"):
        if f"{FIGURES}/{figure.name}" in earlier - set(files):
            figure.unlink()
    _write_manifest(folder, set(files))


def _write_manifest(folder: Path, names: set[str]) -> None:
    content = {"format_version": FORMAT_VERSION, "files": sorted(names)}
    write_text(folder / MANIFEST, json.dumps(content, indent=2) + "\n")


def _read_manifest(file: Path) -> set[str]:
    if not file.exists():
        return set()
    try:
        content = json.loads(file.read_bytes())
        version, names = content["format_version"], set(content["files"])
    except (KeyError, TypeError, ValueError) as error:
        raise InputError(f"{file} is damaged. Choose another --output_dir.") from error
    require_version(file, version, FORMAT_VERSION)
    return names


def places_to_publish(
    runs: Iterable[FinishedRun], published: Iterable[FinishedRun], folder: Path
) -> dict[Path, FinishedRun]:
    """A new subfolder of `folder` for each of `runs` that is not among those `published` there."""
    earlier = {(run.experiment, run.seed): run for run in published}
    places: dict[Path, FinishedRun] = {}
    for run in sorted(runs, key=lambda run: (run.experiment, run.seed)):
        copy = earlier.get((run.experiment, run.seed))
        if copy is None:
            paths = (folder / name for name in _names(run))
            place = next((path for path in paths if not path.exists() and path not in places), None)
            if place is None:
                raise InputError(f"The names for {run.place} are taken in {folder}. Free one.")
            places[place] = run
        elif not run.has_outcome_of(copy):
            raise InputError(
                f"{copy.place} has the settings and seed of {run.place}, but other results. "
                "Delete the one that should not be published."
            )
    return places


def _names(run: FinishedRun) -> Iterator[str]:
    buffer, factor = run.settings.get("buffer"), run.settings.get("factor", 1)
    parts = [slug(run.data_name), slug(run.method), buffer and f"k{buffer}"]
    parts += [
        slug(run.settings[name]) for name in ("encoder", "method_args") if name in run.settings
    ]
    choices = ("codec", "replay", "enlarge", "stream", "imbalance")
    parts += [slug(str(run.settings[name])) for name in choices if name in run.settings]
    parts += [factor > 2 and f"f{factor}", f"seed{run.seed}"]
    name = "-".join(filter(None, parts))
    yield name
    yield f"{name}-{digest(run.experiment)}"
