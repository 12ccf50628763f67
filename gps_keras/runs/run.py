"""One run from start to finish. Most refusals come before TensorFlow is imported."""

from collections.abc import Callable
from typing import Any

from gps_keras.data.catalog import may_need_tensorflow
from gps_keras.runs import console, folder
from gps_keras.runs.config import RunConfig
from gps_keras.runs.plan import make_plan
from gps_keras.utils.atomic import write_text


def run(
    config: RunConfig,
    before_tensorflow: Callable[[], None] = lambda: None,
    write_report: Callable[..., None] = lambda plan, learner, results: None,
) -> dict[str, Any]:
    """Starts, resumes or only shows the run, and returns the content of results.json."""
    if config.plugin or may_need_tensorflow(config.dataset):
        before_tensorflow()
    plan = make_plan(config)
    folder.check(plan.folder, plan.identity)
    if not (plan.folder / folder.RESULTS).exists():
        before_tensorflow()
        from gps_keras.runs.training import build_learner, train

        # Before the folder is claimed: settings that the learner refuses must not hold it.
        learner = build_learner(plan)
    with folder.claim(plan.folder, plan.identity):
        if not (plan.folder / folder.RESULTS).exists():
            write_text(plan.folder / folder.FLAGS, plan.config.as_flag_file())
            train(plan, learner, write_report)
        else:
            console.say("This run has already finished.")
            if config.litert and not (plan.folder / folder.LITERT).exists():
                before_tensorflow()
                from gps_keras.runs.loading import load_learner

                learner = load_learner(folder.find_model(plan.folder))
                learner.export(plan.folder / folder.LITERT, format="litert")
        results = folder.read_results(plan.folder)
    console.show_results(results, plan.folder)
    return results
