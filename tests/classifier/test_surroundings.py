"""A program may have no console, no temporary folder, few cores or another's folder."""

import os
import shutil
import subprocess
import sys
import threading
import warnings
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import joblib
import threadpoolctl

from gps_keras.cli import startup
from gps_keras.utils.quiet import stderr_held_back, warnings_ignored

ROOT = Path(__file__).parents[2]
BARE = """
import os, sys, tempfile
import numpy as np
def no_folder(*_, **__):
    raise FileNotFoundError("No usable temporary directory found")
tempfile.gettempdir = no_folder
sys.stdin = sys.stdout = sys.stderr = None
os.closerange(0, 3)
from gps_keras import ImageClassifier
image = np.zeros((8, 8, 3), np.uint8)
model = ImageClassifier.load("model")
assert model.predict(image)[0].label in model.classes
model.learn(image, "new")
model.save("model")
"""


def test_a_frozen_model_needs_no_console_and_no_temporary_folder(tmp_path):
    shutil.copytree(ROOT / "tests/released/format4/frozen_model", tmp_path / "model")
    environment = os.environ | {"PYTHONPATH": str(ROOT)}
    assert not subprocess.call([sys.executable, "-c", BARE], cwd=tmp_path, env=environment)


def test_whoever_may_write_the_folder_may_take_its_lock(blank, tmp_path):
    (place := tmp_path / "model").mkdir()
    place.chmod(0o770)
    blank().save(place)
    assert [file.stat().st_mode & 0o777 for file in place.glob(".*.lock")] == [0o660]


def test_a_cpu_quota_bounds_the_threads(monkeypatch):
    monkeypatch.setattr(os, "environ", {})
    monkeypatch.setattr(os, "cpu_count", lambda: 64)
    monkeypatch.setattr(joblib, "cpu_count", lambda: 1)
    with threadpoolctl.threadpool_limits(2):
        startup.lay_out_threads("slda")
        assert {each["num_threads"] for each in threadpoolctl.threadpool_info()} == {1}
    assert os.environ == {"TF_NUM_INTRAOP_THREADS": "1"}


def test_threads_that_hide_output_leave_stderr_and_the_filters_as_they_were(capfd):
    filters, start = list(warnings.filters), threading.Barrier(4)

    def hide(_):
        start.wait()
        for _ in range(50):
            with warnings_ignored("PIL"), stderr_held_back():
                os.write(2, b"hidden")

    with ThreadPoolExecutor(4) as pool:
        list(pool.map(hide, range(4)))
    os.write(2, b"shown")
    assert (capfd.readouterr().err, warnings.filters) == ("shown", filters)
