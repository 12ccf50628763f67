"""One run from start to finish. Most refusals come before TensorFlow is imported."""

from collections.abc import Callable
from typing import Any

from gps_keras.atomic import write_text
from gps_keras.data.naming import may_need_tensorflow
from gps_keras.runs import console, folder
from gps_keras.runs.config import RunConfig
from gps_keras.runs.plan import make_plan


def run(config: RunConfig, before_tensorflow: Callable[[], None] = lambda: None) -> dict[str, Any]:
    """Starts, resumes or only reports the run, and returns the content of results.json."""
    if config.plugin or may_need_tensorflow(config.dataset):
        before_tensorflow()
    plan = make_plan(config)
    with folder.claim(plan.folder, plan.identity):
        if not (plan.folder / folder.RESULTS).exists():
            before_tensorflow()
            from gps_keras.runs.training import build_learner, train

            learner = build_learner(plan)
            write_text(plan.folder / folder.FLAGS, plan.config.as_flag_file())
            train(plan, learner)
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
