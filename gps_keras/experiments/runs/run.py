"""One run from start to finish. Most refusals come before TensorFlow is imported."""

import contextlib
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Any

from gps_keras.experiments.runs import console
from gps_keras.experiments.runs.config import DECIDING, RunConfig
from gps_keras.experiments.runs.datasets import with_absolute_paths
from gps_keras.experiments.runs.plan import make_plan
from gps_keras.experiments.runs.tasks import Task
from gps_keras.methods.plugins import load_plugin
from gps_keras.storage import run_folder
from gps_keras.storage.keras_files import load_keras
from gps_keras.storage.origin import Origin
from gps_keras.utils.atomic import why_no_room, write_text
from gps_keras.utils.errors import InputError, RunError
from gps_keras.utils.system import expanded


def run(
    config: RunConfig,
    earlier: Origin | None = None,
    write_report: Callable[..., None] = lambda plan, learner, results, scorecard: None,
) -> dict[str, Any]:
    """Starts, resumes or only shows the run, and returns the content of results.json."""
    if place := _finished_without_its_parent(config):
        load_plugin(config.plugin)
        return _show_finished(config, place, ())
    plan, room = make_plan(config, earlier), 0
    run_folder.check(plan.folder, plan.identity)
    if not (plan.folder / run_folder.RESULTS).exists():
        from gps_keras.experiments.runs import checkpoint, training

        # Before the folder is claimed: settings that the learner refuses must not hold it.
        learner = training.build_learner(plan)
        room = checkpoint.room_needed(learner)
    with _explaining_a_full_disk(plan.folder, room), run_folder.claim(plan.folder, plan.identity):
        if (plan.folder / run_folder.RESULTS).exists():
            return _show_finished(config, plan.folder, plan.tasks)
        write_text(plan.folder / run_folder.FLAGS, plan.config.as_flag_file())
        training.train(plan, learner, write_report)
        results = run_folder.read_results(plan.folder)
    console.show_results(results, plan.folder)
    return results


def _show_finished(config: RunConfig, place: Path, tasks: Sequence[Task]) -> dict[str, Any]:
    model = run_folder.own_model(place)
    console.say("This run has already finished.")
    if config.quantize or (config.litert and not (place / run_folder.LITERT).exists()):
        from gps_keras.experiments.runs.results import write_litert

        write_litert(config, place, load_keras(model), tasks)
    console.show_results(results := run_folder.read_results(place), place)
    return results


def _finished_without_its_parent(config: RunConfig) -> Path | None:
    """The folder of these very flags, if its plan cannot be made again for want of the parent."""
    if not (config.continue_from and config.output_dir) or expanded(config.continue_from).exists():
        return None
    if not ((place := expanded(config.output_dir)) / run_folder.RESULTS).is_file():
        return None
    stored, given = (
        run_folder.read_settings(run_folder.read_results(place)),
        with_absolute_paths(config).as_stored(),
    )
    names = [name for name in DECIDING if given[name] not in (None, False)]
    same = all(given[n] == stored.get(n) for n in (*names, "dataset", "continue_from"))
    return place if same else None


@contextlib.contextmanager
def _explaining_a_full_disk(place: Path, room: int) -> Iterator[None]:
    try:
        yield
    except Exception as error:
        # A refusal or a signal is its own cause, but a failed export may come of a full disk.
        is_explained = isinstance(error, InputError | RunError) and not error.__cause__
        if not is_explained and (why := why_no_room(error, place, room)):
            raise RunError(
                f"Error: cannot write to {place}: {why}. Nothing saved before is damaged. Make "
                "room, and the same command resumes the run."
            ) from error
        raise
