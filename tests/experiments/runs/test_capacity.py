import pytest
import tensorflow as tf

from gps_keras.experiments.runs import capacity
from gps_keras.experiments.runs.config import RunConfig
from gps_keras.experiments.runs.plan import make_plan
from gps_keras.experiments.runs.run import run
from gps_keras.experiments.runs.training import build_learner
from gps_keras.utils.errors import RunError
from tests.experiments.runs.watching import at_step


def test_a_step_that_will_not_fit_names_the_flag_that_makes_it_fit(photos, monkeypatch):
    monkeypatch.setattr(capacity, "_device_bytes", lambda: 8 * 10**9)
    lines = []
    for replay in (100, 20):
        config = RunConfig(str(photos), buffer=100, image_size=224, replay_batch_size=replay)
        plan = make_plan(config)
        lines.append(capacity.shortage(plan, build_learner(plan)))
    assert "about 16.1 GB" in lines[0]
    assert "--replay_batch_size" in lines[0]
    assert lines[1] is None


def test_running_out_of_memory_gives_one_line(photos, tmp_path, monkeypatch):
    def exhaust(_):
        raise tf.errors.ResourceExhaustedError(None, None, "OOM when allocating tensor")

    at_step(monkeypatch, 0, exhaust)
    with pytest.raises(RunError, match=r"out of memory\. Lower --replay_batch_size"):
        run(RunConfig(str(photos), output_dir=str(tmp_path)))
