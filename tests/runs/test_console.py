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
