import re
from types import SimpleNamespace

import pytest

from gps_keras.runs import console


@pytest.mark.parametrize("done", [0, 40])
def test_the_time_left_ignores_the_step_that_builds_the_graph(done, monkeypatch, capsys):
    clock = SimpleNamespace(monotonic=iter([0, 500, 530, 560]).__next__)
    monkeypatch.setattr(console, "time", clock)
    progress = console.StepProgress(done, done + 7)
    for _ in range(3):
        progress.advance(task=1, loss=1.0)
    assert re.findall(r"step (\d+)/.* (\S+) left", capsys.readouterr().out) == [
        (str(done + 3), "02:00")
    ]


def test_the_time_left_is_a_guess_until_the_memory_is_full(monkeypatch, capsys):
    clock = SimpleNamespace(monotonic=iter([0, 1, 31, 61, 161, 261]).__next__)
    monkeypatch.setattr(console, "time", clock)
    progress = console.StepProgress(0, 8)
    for full in (False, False, False, True, True):
        progress.advance(1, 1.0, full)
    filling, _, full = capsys.readouterr().out.splitlines()
    assert "02:30 left (a low guess" in filling
    assert full.endswith("05:00 left")
