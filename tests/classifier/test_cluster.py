"""`learn` on a Ray cluster on loopback."""

import contextlib
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

from gps_keras import ImageClassifier
from tests.classifier.pets import COLOURS, scores, write
from tests.experiments.sweeps.harness import kill_trees, wait_for
from tests.experiments.sweeps.loopback_ray import LoopbackCluster

ROOT = Path(__file__).parents[2]
# On the node that imports this, a worker stops for good with images in its hands.
HALTING = """
import os, sys, time
def halt(event, arguments):
    if event == "import" and arguments[0] == "ai_edge_litert":
        open(os.environ["HALT_FILE"], "w").close()
        time.sleep(3600)
sys.addaudithook(halt)
"""


@pytest.mark.slow
def test_a_node_killed_midway_costs_no_photo(blank, tmp_path):
    photos = write(tmp_path / "photos", COLOURS, range(60))
    (photos / "cat/bad.png").write_text("no image")
    (tmp_path / "sitecustomize.py").write_text(HALTING)
    blank().save(tmp_path / "model")
    with contextlib.ExitStack() as stack:
        cluster, halted = LoopbackCluster(stack), tmp_path / "halted"
        node = cluster.add_node(HALT_FILE=str(halted), PYTHONPATH=f"{tmp_path}:{ROOT}")
        flags = f"--model={tmp_path / 'model'}", f"--ray_address={cluster.address}"
        command = [sys.executable, "-m", "gps_keras.learn", *flags, "--skip_unreadable", photos]
        learning = subprocess.Popen(
            command, env=cluster.environment, cwd=ROOT, stderr=subprocess.PIPE, text=True
        )
        stack.callback(learning.kill)
        wait_for(lambda: halted.exists() or learning.poll() is not None)
        kill_trees(node)
        said = learning.communicate()[1]
    assert (learning.returncode, halted.exists(), "bad.png" in said) == (0, True, True), said
    with pytest.warns(UserWarning, match="1 unreadable"):
        (alone := blank()).learn(photos, skip_unreadable=True)
    spread = ImageClassifier.load(tmp_path / "model")
    assert spread.classes == alone.classes == dict.fromkeys(COLOURS, 60)
    np.testing.assert_array_equal(scores(spread), scores(alone))
