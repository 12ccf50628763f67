"""The real commands in processes of their own, with the real network."""

import json
import os
import re
import subprocess
import sys
import time
from pathlib import Path

import h5py
import keras
import numpy as np
import pytest

from gps_keras import predict
from gps_keras.experiments.runs.config import RunConfig
from tests.helpers import write_classes

pytestmark = pytest.mark.optimised_graphs

MAIN = [sys.executable, "-m", "gps_keras.main"]
SCORE_WITHOUT_THE_PACKAGE = """
import pathlib, sys, tensorflow as tf
serve = tf.saved_model.load(sys.argv[1]).signatures["serving_default"]
files = sorted(pathlib.Path(sys.argv[2]).glob("*/*.png"))
images = tf.stack([tf.io.decode_png(file.read_bytes()) for file in files])
labels = serve(images=images)["label"].numpy()
assert "gps_keras" not in sys.modules
print(sum(label.decode() == file.parent.name for label, file in zip(labels, files)) / len(files))
"""


def as_a_user():
    return {name: value for name, value in os.environ.items() if not name.startswith("TF_")}


@pytest.fixture(scope="module")
def unbroken(tmp_path_factory):
    root = tmp_path_factory.mktemp("unbroken")
    # Two classes look alike, so that the accuracy is not simply 1.
    classes = {"red fox": 0, "007": 1, "café": 2, "猫": 2}
    write_classes(root / "photos", classes, train=25, test=10, size=9)
    flags = ["--dataset=photos", "--batch_size=5", "--learning_rate=0.01", "--output_dir=run"]
    result = subprocess.run(
        MAIN + flags, cwd=root, env=as_a_user(), capture_output=True, text=True, check=True
    )
    return root, result, json.loads((root / "run/results.json").read_text())


def test_the_run_folder_and_the_terminal(unbroken):
    root, result, results = unbroken
    assert list(results["config"]) == RunConfig.names()
    assert sorted(results["classes"]) == ["007", "café", "red fox", "猫"]
    first, last = results["accuracy_matrix"]
    assert first[1] is None
    assert results["average_end_accuracy"] == pytest.approx(np.mean(last))
    assert results["memory"] == {
        "budget_bytes": 4 * 9 * 9 * 3,
        "used_bytes": 16 * 4 * 4 * 3,
        "exemplars": 16,
        "extra_state_bytes": 0,
    }
    assert results["environment"]["xla"] is False
    assert list((root / "run/tensorboard").rglob("events.*"))
    assert result.stderr.splitlines() == ["Decoding photos at 9 px into the cache..."]
    assert re.search(f"Average end accuracy +{results['average_end_accuracy']:.1%}", result.stdout)
    assert "\x1b" not in result.stdout


@pytest.mark.slow
def test_a_run_killed_in_mid_task_ends_as_the_unbroken_one(unbroken, tmp_path):
    root, _, results = unbroken
    command = [*MAIN, f"--flagfile={root}/run/flags.txt", f"--output_dir={tmp_path}"]
    checkpoint = tmp_path / "checkpoint.weights.h5"
    with subprocess.Popen([*command, "--checkpoint_seconds=0"], env=as_a_user()) as process:
        batches = 0
        while batches < 3 and process.poll() is None:
            time.sleep(0.01)
            if checkpoint.exists():
                with h5py.File(checkpoint, locking=False) as store:
                    batches = json.loads(store["gps_keras_progress"][()])["batches"]
        process.kill()
    resumed = subprocess.run(command, env=as_a_user(), capture_output=True, text=True, check=True)
    assert "Resuming" in resumed.stdout
    again = json.loads((tmp_path / "results.json").read_text())
    assert again["accuracy_matrix"] == results["accuracy_matrix"]
    ours, theirs = (keras.saving.load_model(p / "model.keras") for p in (tmp_path, root / "run"))
    assert all(map(np.array_equal, ours.get_weights(), theirs.get_weights()))


def test_the_saved_model_alone_scores_the_reported_accuracy(unbroken):
    root, _, results = unbroken
    arguments = [root / "run/saved_model", root / "photos/test"]
    output = subprocess.check_output([sys.executable, "-c", SCORE_WITHOUT_THE_PACKAGE, *arguments])
    assert float(output) == pytest.approx(results["average_end_accuracy"])
    assert 0.25 < float(output) < 1


def test_predict_scores_the_reported_accuracy_and_names_bad_files(unbroken, tmp_path, capsys):
    root, _, results = unbroken
    (tmp_path / "broken.jpg").write_text("not an image")
    command = ["predict", f"--model={root}/run", f"{root}/photos/test", str(tmp_path)]
    assert predict.main(command) == 2
    assert "broken.jpg" in capsys.readouterr().err

    assert predict.main([*command, "--skip_unreadable", "--format=json", "--top_k=2"]) == 0
    entries = json.loads(capsys.readouterr().out)
    right = [entry["label"] == Path(entry["path"]).parent.name for entry in entries]
    assert np.mean(right) == pytest.approx(results["average_end_accuracy"])
    assert all(first["score"] >= second["score"] for first, second in (e["top"] for e in entries))
