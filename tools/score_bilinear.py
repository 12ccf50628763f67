"""Scores finished runs again, with class means from thumbnails that are enlarged bilinearly.

Usage: python tools/score_bilinear.py OUT.json RUN...

A run that replays mosaics learns the same with either --enlarge, so this needs no training. Each
run's data must be where it was.
"""

import dataclasses
import json
import sys
from pathlib import Path
from typing import Any

import numpy as np

from gps_keras.core.stream_model import StreamModel
from gps_keras.experiments.reports.record import FinishedRun
from gps_keras.experiments.runs.config import RunConfig
from gps_keras.experiments.runs.plan import Plan, make_plan
from gps_keras.methods.codecs import with_codec
from gps_keras.storage import run_folder
from gps_keras.storage.keras_files import load_keras
from gps_keras.utils.text import digest

FORMAT_VERSION = 1


def end_accuracy(learner: StreamModel, plan: Plan) -> float:
    guesses = [learner.predict(task.test[:], verbose=0).argmax(1) for task in plan.tasks]
    pairs = zip(guesses, plan.tasks, strict=True)
    return float(np.mean([np.mean(own == task.test.labels) for own, task in pairs]))


def score(folder: Path) -> dict[str, Any]:
    results = run_folder.read_results(folder)
    run, plan = (
        FinishedRun(results, folder.name),
        make_plan(RunConfig(**run_folder.read_settings(results))),
    )
    if (plan.config.replay, plan.config.enlarge) != ("mosaics", "repeat"):
        sys.exit(f"{folder} does not replay mosaics and repeat pixels.")
    learner = load_keras(folder / run_folder.MODEL)
    smooth = with_codec(learner, dataclasses.replace(plan.config, enlarge="bilinear"))
    smooth.set_weights(learner.get_weights())
    scores = {"repeat": end_accuracy(learner, plan), "bilinear": end_accuracy(smooth, plan)}
    return {"experiment": digest(run.experiment), "seed": run.seed, **scores}


if __name__ == "__main__":
    output, *folders = map(Path, sys.argv[1:])
    content = {"format_version": FORMAT_VERSION, "runs": list(map(score, folders))}
    output.write_text(json.dumps(content, indent=1) + "\n", encoding="utf-8")
