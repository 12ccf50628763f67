"""One run from start to finish. Most refusals come before TensorFlow is imported."""

import contextlib
import errno
import os
import traceback
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Any

from gps_keras.data.catalog import may_need_tensorflow
from gps_keras.runs import console, folder
from gps_keras.runs.config import DECIDING, RunConfig
from gps_keras.runs.datasets import with_absolute_paths
from gps_keras.runs.loading import load_learner
from gps_keras.runs.methods import is_frozen
from gps_keras.runs.plan import make_plan
from gps_keras.runs.tasks import Task
from gps_keras.utils.atomic import write_text
from gps_keras.utils.errors import RunError
from gps_keras.utils.system import expanded


def run(
    config: RunConfig,
    before_tensorflow: Callable[[bool], None] = lambda to_train: None,
    write_report: Callable[..., None] = lambda plan, learner, results, scorecard: None,
) -> dict[str, Any]:
    """Starts, resumes or only shows the run, and returns the content of results.json."""
    if config.plugin or may_need_tensorflow(config.dataset):
        before_tensorflow(_trains_without_xla(config))
    if place := _finished_without_its_parent(config):
        return _show_finished(config, place, (), before_tensorflow)
    plan = make_plan(config)
    folder.check(plan.folder, plan.identity)
    if not (plan.folder / folder.RESULTS).exists():
        before_tensorflow(_trains_without_xla(plan.config))
        from gps_keras.runs.building import build_learner
        from gps_keras.runs.training import train

        # Before the folder is claimed: settings that the learner refuses must not hold it.
        learner = build_learner(plan)
    with _explaining_a_full_disk(plan.folder), folder.claim(plan.folder, plan.identity):
        if (plan.folder / folder.RESULTS).exists():
            return _show_finished(config, plan.folder, plan.tasks, before_tensorflow)
        write_text(plan.folder / folder.FLAGS, plan.config.as_flag_file())
        train(plan, learner, write_report)
        results = folder.read_results(plan.folder)
    console.show_results(results, plan.folder)
    return results


def _show_finished(
    config: RunConfig, place: Path, tasks: Sequence[Task], before_tensorflow: Callable[[bool], None]
) -> dict[str, Any]:
    model = folder.own_model(place)
    console.say("This run has already finished.")
    if config.quantize or (config.litert and not (place / folder.LITERT).exists()):
        before_tensorflow(False)
        from gps_keras.runs.results import write_litert

        write_litert(config, place, load_learner(model), tasks)
    console.show_results(results := folder.read_results(place), place)
    return results


def _finished_without_its_parent(config: RunConfig) -> Path | None:
    """The folder of these very flags, if its plan cannot be made again for want of the parent."""
    if not (config.continue_from and config.output_dir) or expanded(config.continue_from).exists():
        return None
    if not ((place := expanded(config.output_dir)) / folder.RESULTS).is_file():
        return None
    stored, given = folder.read_settings(folder.read_results(place)), with_absolute_paths(config)
    names = [name for name in DECIDING if getattr(given, name) not in (None, False)]
    same = all(getattr(given, n) == stored.get(n) for n in (*names, "dataset", "continue_from"))
    return place if same else None


def _trains_without_xla(config: RunConfig) -> bool:
    return config.xla != "on" and not is_frozen(config.method, config.plugin)


@contextlib.contextmanager
def _explaining_a_full_disk(place: Path) -> Iterator[None]:
    try:
        yield
    except Exception as error:
        # Python, TensorFlow, TensorBoard and zipfile each raise their own kind, some while handling
        # another's.
        causes = "".join(traceback.format_exception(error))
        full = [os.strerror(code) for code in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)]
        if why := next((words for words in full if words in causes), None):
            raise RunError(
                f"Error: cannot write to {place}: {why}. Nothing saved before is damaged. Make "
                "room, and the same command resumes the run."
            ) from error
        raise
