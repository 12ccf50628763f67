import sys
from types import SimpleNamespace

import pytest

from gps_keras.experiments.sweeps import resources
from gps_keras.experiments.sweeps.resources import Resources, share_out
from gps_keras.utils.errors import InputError

THREADS, DEVICES = "TF_NUM_INTRAOP_THREADS", "CUDA_VISIBLE_DEVICES"


@pytest.fixture(autouse=True)
def eight_cores(monkeypatch):
    monkeypatch.setattr(resources, "available_cores", lambda: 8)
    monkeypatch.setattr(resources.psutil, "virtual_memory", lambda: SimpleNamespace(total=2**36))
    monkeypatch.delenv(THREADS, raising=False)


def each(variable, **flags):
    return [worker[variable] for worker in share_out(Resources(**flags))]


def test_cores_are_shared_out(monkeypatch):
    assert each(THREADS) == ["1"] * 8
    assert each(THREADS, workers=3) == ["2"] * 3
    assert each(THREADS, workers=9) == ["1"] * 9
    assert each(THREADS, cpus_per_run=4) == ["4"] * 2
    monkeypatch.setattr(resources.psutil, "virtual_memory", lambda: SimpleNamespace(total=2**33))
    assert each(THREADS) == ["4"] * 2


def test_the_users_threads_stand(monkeypatch):
    monkeypatch.setenv(THREADS, "3")
    assert each(THREADS) == ["3"] * 2
    assert each(THREADS, workers=8) == ["3"] * 8


def test_gpus_are_shared_out(monkeypatch):
    monkeypatch.setenv(DEVICES, "2, 5,-1,7")
    assert each(DEVICES) == ["2", "5"]
    assert each(DEVICES, gpus_per_run=0.5) == ["2", "5", "2", "5"]
    assert each(DEVICES, workers=3) == ["2", "5", "2"]
    assert each(DEVICES, gpus_per_run=0) == [""] * 8
    with pytest.raises(InputError, match="the 2 that the GPUs hold"):
        each(DEVICES, workers=3, gpus_per_run=1)


def test_gpus_are_found_with_nvidia_smi(monkeypatch, tmp_path):
    monkeypatch.delenv(DEVICES)
    monkeypatch.setenv("PATH", str(tmp_path))
    with pytest.raises(InputError, match="shows no GPU"):
        each(DEVICES, gpus_per_run=1)
    (tmp_path / "nvidia-smi").write_text(f"#!{sys.executable}\nprint('GPU-a\\nGPU-b')")
    (tmp_path / "nvidia-smi").chmod(0o755)
    assert each(DEVICES) == ["GPU-a", "GPU-b"]
