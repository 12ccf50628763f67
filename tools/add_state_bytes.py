"""Adds `state_bytes` to the results.json files of format 1, whose release did not count them.

Usage: python tools/add_state_bytes.py docs/results/*/results.json

A learner allocates all its variables at the start, so an untrained one has the run's bytes.
"""

import json
import sys
from pathlib import Path

from gps_keras.learners.copies import with_hyperparameters
from gps_keras.learners.registry import METHODS, Recipe
from gps_keras.utils.atomic import write_text


def state_bytes(config: dict, classes: int) -> dict[str, int]:
    method, side = METHODS[config["method"]], config["image_size"]
    names = ("buffer", "factor", "replay_batch_size", "seed", "candidates")
    settings = {name: config.get(name) or 0 for name in names}
    learner = method.build(Recipe((side, side, 3), classes, **settings))
    optimizer = method.optimizer(config["learning_rate"])
    if "calibration_size" in learner.hyperparameters:  # Format 1 kept nothing to calibrate on.
        learner, optimizer = with_hyperparameters(learner, optimizer, {"calibration_size": 0})
    learner.compile(optimizer=optimizer)
    optimizer.build(learner.trainable_variables)
    return dict(learner.state_bytes)


if __name__ == "__main__":
    for file in map(Path, sys.argv[1:]):
        results = json.loads(file.read_bytes())
        if results["format_version"] == 1 and not results["config"].get("continue_from"):
            results["state_bytes"] = state_bytes(results["config"], len(results["classes"]))
            write_text(file, json.dumps(results, indent=2) + "\n")
