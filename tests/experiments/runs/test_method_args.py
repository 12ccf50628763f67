import dataclasses

import numpy as np
import pytest

from gps_keras.core.recipe import Recipe
from gps_keras.experiments.reports.reporting import find_runs
from gps_keras.experiments.runs.config import RunConfig
from gps_keras.experiments.runs.plan import make_plan
from gps_keras.experiments.runs.run import run
from gps_keras.methods.table import METHODS
from gps_keras.methods.tuning import all_hyperparameters, with_hyperparameters
from tests.helpers import SHAPE, load_learner, refused, write_classes


@pytest.mark.parametrize("name", sorted(n for n, m in METHODS.items() if m.has_memory))
def test_every_hyperparameter_can_be_set_and_the_defaults_change_nothing(name):
    method = METHODS[name]
    parts = method.build(Recipe(SHAPE, 4, 6, 2, 5, 0, candidates=6)), method.optimizer(0.1)
    usual = all_hyperparameters(*parts)
    same, _ = with_hyperparameters(*parts, usual)
    assert all(map(np.array_equal, same.get_weights(), parts[0].get_weights()))
    other = {n: v + 1 if isinstance(v, int) else v * 0.9 for n, v in usual.items()}
    learner, optimizer = with_hyperparameters(*parts, other)
    assert all_hyperparameters(learner, optimizer) == other


def test_a_run_uses_records_and_keeps_them(photos, tmp_path):
    settings = {
        "method": "gps_plus",
        "tasks": 1,
        "max_classes": 4,
        "output_dir": str(tmp_path / "first"),
    }
    config = RunConfig(str(photos), method_args=" updates = 2,ns_steps=5", **settings)
    recorded = run(config)["config"]["method_args"]
    assert (recorded["updates"], recorded["ns_steps"], recorded["temperature"]) == (2, 5, 0.1)
    learner = load_learner(tmp_path / "first/model.keras")
    assert (learner.optimizer.iterations.numpy(), learner.optimizer.ns_steps) == (2 * 4, 5)
    assert find_runs([tmp_path])[0][0].settings["method_args"] == "ns_steps=5,updates=2"
    with refused("--method_args=ns_steps=5,updates=2, not None"):
        run(dataclasses.replace(config, method_args=None))

    new = write_classes(tmp_path / "new", {"f": 5})
    later = RunConfig(str(new), continue_from=config.output_dir)
    assert make_plan(later).config.method_args == config.method_args
    with refused("Leave --method_args out"):
        make_plan(dataclasses.replace(later, method_args="updates=3"))


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("temp=1", "'temp'.*It has projection_size=128,temperature=0.07"),
        ("temperature", "name=value"),
        ("temperature=hot", "name=value"),
        ("temperature=true", "a value like 0.07"),
        ("temperature=nan", "temperature must be at least"),
        ("temperature=1,temperature=2", "twice"),
        ("projection_size=1.5", "whole number"),
    ],
)
def test_bad_ones_are_refused_and_leave_no_folder(text, cause, photos, tmp_path):
    with refused(cause):
        run(RunConfig(str(photos), method_args=text, output_dir=str(tmp_path / "run")))
    assert not (tmp_path / "run").exists()
