"""Where the public copies of runs' results go."""

from collections.abc import Iterable, Iterator
from pathlib import Path

from gps_keras.errors import InputError
from gps_keras.figures.record import Record
from gps_keras.text import digest, slug


def places_to_publish(
    runs: Iterable[Record], published: Iterable[Record], folder: Path
) -> dict[Path, Record]:
    """A new subfolder of `folder` for each of `runs` that is not among those `published` there."""
    earlier = {(run.experiment, run.seed): run for run in published}
    places: dict[Path, Record] = {}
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


def _names(run: Record) -> Iterator[str]:
    buffer, factor = run.settings.get("buffer"), run.settings.get("factor", 1)
    parts = [slug(run.data_name), slug(run.method), buffer and f"k{buffer}"]
    parts += [factor > 2 and f"f{factor}", f"seed{run.seed}"]
    name = "-".join(filter(None, parts))
    yield name
    yield f"{name}-{digest(run.experiment)}"
