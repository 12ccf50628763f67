"""One run from start to finish. Most refusals come before TensorFlow is imported."""

import contextlib
import errno
import os
import traceback
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

from gps_keras.data.catalog import may_need_tensorflow
from gps_keras.runs import console, folder
from gps_keras.runs.config import RunConfig
from gps_keras.runs.methods import built_in_methods
from gps_keras.runs.plan import make_plan
from gps_keras.utils.atomic import write_text
from gps_keras.utils.errors import RunError


def run(
    config: RunConfig,
    before_tensorflow: Callable[[bool], None] = lambda to_train: None,
    write_report: Callable[..., None] = lambda plan, learner, results, scorecard: None,
) -> dict[str, Any]:
    """Starts, resumes or only shows the run, and returns the content of results.json."""
    if config.plugin or may_need_tensorflow(config.dataset):
        before_tensorflow(_trains_without_xla(config))
    plan = make_plan(config)
    folder.check(plan.folder, plan.identity)
    if not (plan.folder / folder.RESULTS).exists():
        before_tensorflow(_trains_without_xla(plan.config))
        from gps_keras.runs.building import build_learner
        from gps_keras.runs.training import train

        # Before the folder is claimed: settings that the learner refuses must not hold it.
        learner = build_learner(plan)
    with _explaining_a_full_disk(plan.folder), folder.claim(plan.folder, plan.identity):
        if not (plan.folder / folder.RESULTS).exists():
            write_text(plan.folder / folder.FLAGS, plan.config.as_flag_file())
            train(plan, learner, write_report)
        else:
            console.say("This run has already finished.")
            if config.quantize or (config.litert and not (plan.folder / folder.LITERT).exists()):
                before_tensorflow(False)
                from gps_keras.runs.loading import load_learner
                from gps_keras.runs.results import write_litert

                if comparison := write_litert(plan, load_learner(folder.find_model(plan.folder))):
                    console.say(comparison)
        results = folder.read_results(plan.folder)
    console.show_results(results, plan.folder)
    return results


def _trains_without_xla(config: RunConfig) -> bool:
    frozen = [name for name, method in built_in_methods().items() if method.frozen]
    return config.xla != "on" and config.method not in frozen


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
