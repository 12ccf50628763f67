"""Tests within the stream: what they score, that they change nothing, and that they resume."""

import dataclasses
import signal

import numpy as np
import pytest
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator
from tensorflow import make_ndarray

from gps_keras.experiments.reports.run_report import write_run_report
from gps_keras.experiments.runs import anytime, training
from gps_keras.experiments.runs.config import RunConfig
from gps_keras.experiments.runs.plan import make_plan
from gps_keras.experiments.runs.run import run
from gps_keras.methods.table import BUILT_IN, METHODS
from gps_keras.utils.errors import RunError
from tests.experiments.reports.reading import Html
from tests.experiments.runs.watching import weights
from tests.helpers import use_small_encoders

# Nine steps and then six, so that one test falls on each task's end.
BLURRY = {"stream": "blurry", "blur": 0.25, "batch_size": 4, "test_every": 3, "seed": 1}


@pytest.fixture(scope="module")
def tested(photos, tmp_path_factory):
    config = RunConfig(str(photos), output_dir=str(tmp_path_factory.mktemp("anytime")), **BLURRY)
    with pytest.MonkeyPatch.context() as patch:
        use_small_encoders(patch)
        return config, run(config, write_report=write_run_report)


def test_each_test_scores_the_classes_that_have_come_by_its_step(tested):
    config, results = tested
    plan = make_plan(config)
    learner, seen, expected = training.build_learner(plan), set(), []
    images = np.concatenate([task.test[:] for task in plan.tasks])
    labels = np.concatenate([task.test.labels for task in plan.tasks])
    batches = [batch for task in plan.tasks for batch in training.training_batches(plan, task)]
    for step, batch in enumerate(batches, 1):
        learner.train_on_batch(*batch)
        seen |= set(batch[1].numpy())
        if step % 3 == 0:
            right = np.argmax(learner(images), 1) == labels
            expected.append([step, right[np.isin(labels, list(seen))].mean()])
    np.testing.assert_allclose(results["anytime_curve"], expected)
    assert len({accuracy for _, accuracy in expected}) > 1
    assert results["anytime_accuracy"] == pytest.approx(np.mean(expected, 0)[1])


def test_the_curve_is_in_tensorboard_and_in_the_report(tested):
    config, results = tested
    events = EventAccumulator(f"{config.output_dir}/tensorboard/anytime").Reload()
    logged = [(x.step, make_ndarray(x.tensor_proto)) for x in events.Tensors("anytime_accuracy")]
    np.testing.assert_allclose(logged, results["anytime_curve"], atol=1e-6)
    page = Html((make_plan(config).folder / "report.html").read_text(encoding="utf-8"))
    assert "Accuracy on the classes so far (%)" in page.figures["Anytime accuracy"]
    assert f"{results['anytime_accuracy']:.1%}" in page.texts


def test_a_signal_ends_a_test_and_the_resumed_run_has_the_whole_curve(
    tested, tmp_path, monkeypatch
):
    config = dataclasses.replace(tested[0], output_dir=str(tmp_path))
    for step in (6, 9):
        with monkeypatch.context() as patch, pytest.raises(RunError, match="resumes"):

            def doing(text, step=step):
                if text.endswith(f"step {step}"):
                    signal.raise_signal(signal.SIGTERM)
                    pytest.fail("The signal waited for the test.")

            patch.setattr(anytime, "doing", doing)
            run(config)
    assert run(config)["anytime_curve"] == tested[1]["anytime_curve"]


@pytest.mark.parametrize(
    "settings",
    [
        {"method": "gps"},
        *(
            pytest.param({"method": name, **own}, marks=pytest.mark.slow)
            for name, own in {
                "gps_plus": {},
                "derpp+gps": {},
                "lwf": {},
                "slda_plus": {"encoder": "patches", "method_args": "filters=4"},
            }.items()
        ),
    ],
    ids=lambda settings: settings["method"],
)
def test_they_do_not_change_what_is_learnt(settings, photos, tmp_path, monkeypatch):
    monkeypatch.setitem(METHODS, "gps_plus", BUILT_IN["gps_plus"])
    plain = RunConfig(str(photos), batch_size=4, output_dir=str(tmp_path / "plain"), **settings)
    often = dataclasses.replace(plain, test_every=1, output_dir=str(tmp_path / "often"))
    without, with_tests = run(plain), run(often)
    assert (without["anytime_accuracy"], without["anytime_curve"]) == (None, [])
    assert [step for step, _ in with_tests["anytime_curve"]] == list(range(1, 16))
    assert with_tests["anytime_curve"][-1][1] == with_tests["overall_accuracy"]
    assert without["accuracy_matrix"] == with_tests["accuracy_matrix"]
    assert all(map(np.array_equal, weights(plain), weights(often)))
