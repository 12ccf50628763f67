"""Made-up results.json files."""

import dataclasses
import json

import numpy as np

from gps_keras.experiments.reports.reporting import find_runs
from gps_keras.experiments.runs.config import RunConfig
from gps_keras.methods.table import METHODS

PHOTOS = {"name": "photos", "classes": 4, "tasks": 2, "image_size": 16}
CIFAR = {"name": "cifar100", "classes": 100, "tasks": 10, "image_size": 32, "complete": True}
TINY = {"name": "tiny_imagenet", "classes": 200, "tasks": 20, "image_size": 64, "complete": True}
MINI = {**CIFAR, "name": "mini_imagenet", "image_size": 84}


def results(data=PHOTOS, method="gps", accuracy=0.25, seconds=12.0, **flags):
    """What a run with the method's defaults would write. Earlier rows are 0.1 more accurate."""
    known = METHODS.get(method, METHODS["scr"])
    config = {
        **dataclasses.asdict(RunConfig()),
        "dataset": f"/home/ada/{data['name']}",
        "data_dir": "/home/ada/cache",
        "output_dir": "/home/ada/runs/latest",
        "method": method,
        "buffer": data["classes"] if known.has_memory else None,
        "factor": 2 if known.shrinks else 1,
        "tasks": 1 if known.epochs else data["tasks"],
        "image_size": data["image_size"],
        **{n: getattr(known, n) for n in ("batch_size", "replay_batch_size", "learning_rate")},
        "epochs": known.epochs,
        **flags,
    }
    tasks, classes = config["tasks"], [f"class {i}" for i in range(data["classes"])]
    rows = [accuracy + 0.1] * (tasks - 1) + [accuracy]
    return {
        "format_version": 1,
        "config": config,
        "data": {
            "name": data["name"],
            "fingerprint": data.get("fingerprint", data["name"]),
            "complete": data.get("complete", False),
        },
        "classes": classes,
        "task_classes": [part.tolist() for part in np.array_split(classes, tasks)],
        "accuracy_matrix": [[a] * (i + 1) + [None] * (tasks - i - 1) for i, a in enumerate(rows)],
        "average_end_accuracy": accuracy,
        "forgetting": 0.1 * (tasks - 1) / tasks,
        "train_seconds": seconds,
        "memory": {"budget_bytes": 64, "used_bytes": 64, "exemplars": 16, "extra_state_bytes": 0},
        "peak_memory": {"host_bytes": 700_000_000, "gpu_bytes": None},
        "environment": {"device": "CPU", "commit": "abc1234"},
    }


def write_runs(root, *contents):
    """Writes root/0/results.json and so on, and returns the runs as a report reads them."""
    for index, content in enumerate(contents):
        (root / str(index)).mkdir(parents=True)
        (root / str(index) / "results.json").write_text(json.dumps(content))
    return find_runs([root])[0]
