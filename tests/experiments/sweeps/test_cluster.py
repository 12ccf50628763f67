"""Sweeps on a Ray cluster on loopback."""

import contextlib
import json
import os
import signal
import sys
import zipfile
from pathlib import Path

import h5py
import numpy as np
import psutil
import pytest

from gps_keras.experiments.sweeps.attempt import Attempt
from tests.experiments.sweeps.harness import (
    is_running,
    kill_trees,
    stand_in_command,
    starts,
    wait_for,
)
from tests.experiments.sweeps.loopback_ray import LoopbackCluster, address_of, held_port
from tests.helpers import write_classes

ROOT = Path(__file__).parents[3]


@pytest.fixture(scope="module")
def cluster():
    with contextlib.ExitStack() as stack:
        yield LoopbackCluster(stack)


@pytest.fixture
def on_ray(cluster, spawn):
    return lambda command, **options: spawn(
        [*command, f"--ray_address={cluster.address}"], env=cluster.environment, **options
    )


def outcome_of(folder):
    """The accuracy matrix, and every variable: network, optimiser and memory."""
    variables = {}

    def keep(name, item):
        if isinstance(item, h5py.Dataset):
            variables[name] = item[()]

    with (
        zipfile.ZipFile(folder / "model.keras") as archive,
        h5py.File(archive.open("model.weights.h5")) as weights,
    ):
        weights.visititems(keep)
    return json.loads((folder / "results.json").read_text())["accuracy_matrix"], variables


@pytest.mark.slow
def test_a_node_killed_midway_changes_no_result(cluster, on_ray, spawn, tmp_path):
    # Two classes look alike, so that the accuracy is not simply 1.
    photos = write_classes(tmp_path / "photos", {"a": 0, "b": 1, "c": 2, "d": 2})
    command = [
        *(sys.executable, "-m", "gps_keras.sweep", f"--dataset={photos}", "--seeds=0,1"),
        *(
            "--method=small",
            "--plugin=tests.experiments.sweeps.small_plugin",
            "--batch_size=4",
            "--buffer=8",
        ),
        *("--checkpoint_seconds=0", "--cpus_per_run=1", f"--data_dir={tmp_path / 'cache'}"),
    ]
    node = cluster.add_node(HALT_FILE=str(tmp_path / "halted"))
    sweep = on_ray([*command, f"--output_dir={tmp_path / 'ray'}"], cwd=ROOT)
    wait_for(lambda: (tmp_path / "halted").exists() or sweep.poll() is not None)
    kill_trees(node)
    output = sweep.communicate()[0]
    assert sweep.returncode == 0, output
    assert "nodes: 2" in output
    assert output.count("was lost") == 1
    logs = "".join(log.read_text() for log in tmp_path.glob("ray/logs/*.log"))
    assert logs.count("Resuming at task 2, step 3.") == 1

    local = spawn([*command, f"--output_dir={tmp_path / 'local'}"], cwd=ROOT)
    output = local.communicate()[0]
    assert local.returncode == 0, output
    first, second = sorted(tmp_path.glob("local/photos-*"))
    for folder in (first, second):
        np.testing.assert_equal(outcome_of(tmp_path / "ray" / folder.name), outcome_of(folder))
    with pytest.raises(AssertionError):
        np.testing.assert_equal(outcome_of(first)[1], outcome_of(second)[1])


def test_crashes_and_lost_workers_are_retried_and_bad_input_is_not(on_ray, tmp_path):
    script = {0: ["hang"], 1: ["crash"], 2: ["refuse"]}
    sweep = on_ray([*stand_in_command(tmp_path, script), "--seeds=0-2"])
    (first,) = wait_for(lambda: starts(tmp_path, 0))
    worker = psutil.Process(first["pid"]).parent()
    assert not any("tensorflow" in each.path for each in worker.memory_maps())
    worker.kill()
    output = sweep.communicate()[0]
    assert sweep.returncode == 1, output
    assert "Failed: demo-gps-f2-seed2\n  the images are too small" in output
    assert [len(starts(tmp_path, seed)) for seed in range(3)] == [2, 2, 1]
    assert starts(tmp_path, 0)[1]["resumed"]
    assert not is_running(first["pid"])


def test_runs_share_a_gpu_and_a_signal_saves_them(cluster, on_ray, tmp_path):
    # Ray only counts GPUs, so a node can claim one that it does not have.
    node = cluster.add_node(gpus=1)
    command = stand_in_command(tmp_path, dict.fromkeys(range(3), ("hang",)))
    sweep = on_ray([*command, "--seeds=0-2", "--gpus_per_run=0.5"])
    (start,) = wait_for(lambda: [s for seed in range(3) for s in starts(tmp_path, seed)])
    assert start["variables"]["CUDA_VISIBLE_DEVICES"] == "0"
    os.kill(sweep.pid, signal.SIGTERM)
    output = sweep.communicate()[0]
    assert sweep.returncode == 128 + signal.SIGTERM, output
    assert not is_running(start["pid"])
    assert len(list(tmp_path.glob("*/checkpoint"))) == len(list(tmp_path.glob("*/start*"))) == 1
    kill_trees(node)


def test_an_address_with_no_cluster_is_refused(cluster, spawn, tmp_path):
    with held_port() as holder:
        for address, cause in ((address_of(holder), "refused"), ("local", "HOST:PORT")):
            command = [*stand_in_command(tmp_path, {}), f"--ray_address={address}"]
            sweep = spawn(command, env=cluster.environment)
            assert cause in sweep.communicate()[0]
            assert sweep.returncode == 2


def test_a_missing_token_is_named(cluster, spawn, tmp_path):
    command = [*stand_in_command(tmp_path, {}), f"--ray_address={cluster.address}"]
    environment = {n: v for n, v in cluster.environment.items() if n != "RAY_AUTH_TOKEN"}
    sweep = spawn(command, env=environment)
    assert "wants a token" in sweep.communicate()[0]
    assert sweep.returncode == 2


def test_a_node_without_the_shared_folder_does_not_train(tmp_path):
    outcome = Attempt(["-c", "pass"], tmp_path, {}, tmp_path / "runs/logs/a.log").run_on_node({})
    assert outcome.is_bad_input
    assert "shared storage" in outcome.cause
