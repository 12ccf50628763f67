import subprocess

import psutil
import pytest

from tests.experiments.sweeps.harness import kill_trees


@pytest.fixture(autouse=True)
def no_gpus(monkeypatch):
    monkeypatch.setenv("CUDA_VISIBLE_DEVICES", "")


@pytest.fixture
def spawn():
    """Starts a command whose output is kept, and which does not outlive the test."""
    processes = []

    def start(command, **options):
        pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.STDOUT, "text": True}
        processes.append(psutil.Popen(command, **pipes, **options))
        return processes[-1]

    yield start
    for process in processes:
        if process.poll() is None:
            kill_trees([process])
        process.wait()
        process.stdout.close()
