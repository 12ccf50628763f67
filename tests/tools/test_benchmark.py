import contextlib
import importlib
from pathlib import Path

import pytest


@pytest.mark.slow
def test_our_contender_takes_the_steps_that_it_is_asked_for(monkeypatch):
    monkeypatch.syspath_prepend(Path(__file__).parents[2] / "tools")
    racing = importlib.import_module("benchmarks.racing")
    command = racing.keras_command("keras_step", "8", "gps_plus")
    with contextlib.closing(racing.Contender(command)) as contender:
        assert len(contender.step(3)) == 3
