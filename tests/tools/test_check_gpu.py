import importlib
from pathlib import Path

import pytest
from absl.testing import flagsaver

from tests.helpers import use_small_encoders


@pytest.mark.slow
@pytest.mark.parametrize("faulty", [False, True])
def test_it_passes_a_sound_step_and_fails_one_that_loses_rows_under_xla(
    faulty, monkeypatch, capsys
):
    monkeypatch.syspath_prepend(Path(__file__).parents[2] / "tools")
    tool = importlib.import_module("check_gpu")
    tool.flags.FLAGS.mark_as_parsed()
    use_small_encoders(monkeypatch)
    monkeypatch.setattr(tool, "_CLASSES", 4)
    if faulty:
        masked = "gps_keras.core.batch.Batch.real_rows"
        monkeypatch.setattr(masked, lambda batch: batch.labels >= (batch.mask is not None))
    with flagsaver.flagsaver(device="CPU:0", image_size=8, timed_steps=2, methods=["gps_plus"]):
        assert tool.main([]) == faulty
    assert ("gps_plus DIFFERS" if faulty else "gps_plus agrees") in capsys.readouterr().out
