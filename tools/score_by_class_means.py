"""Scores finished runs by the nearest class mean of their memory, whatever read-out they have.

Usage: python tools/score_by_class_means.py RUN_DIR...

This tells what a method's network has learnt from what its read-out makes of it.
"""

import statistics
import sys
from pathlib import Path

from gps_keras import SCR
from gps_keras.data.stream import batches
from gps_keras.runs.config import RunConfig
from gps_keras.runs.folder import find_model, read_results, read_settings
from gps_keras.runs.loading import load_learner
from gps_keras.runs.plan import make_plan


def main(folder: Path) -> None:
    results, learner = read_results(folder), load_learner(find_model(folder))
    twin = SCR(learner.encoder, memory=learner.memory)
    twin.compile()
    tests = [task.test for task in make_plan(RunConfig(**read_settings(results))).tasks]
    accuracy = statistics.fmean(
        twin.evaluate(batches(test.images, test.rows, test.labels, 100), verbose=0)
        for test in tests
    )
    print(f"{folder.name}: {results['average_end_accuracy']:.1%}; by class means {accuracy:.1%}")


if __name__ == "__main__":
    for path in sys.argv[1:]:
        main(Path(path))
