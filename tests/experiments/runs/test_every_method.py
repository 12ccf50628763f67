"""What each baseline owes its users. test_run.py does the same for gps and gps_plus."""

import dataclasses
import signal

import numpy as np
import pytest
import tensorflow as tf

from gps_keras.experiments.runs import supervisor, training
from gps_keras.experiments.runs.checkpoint import Progress
from gps_keras.experiments.runs.config import RunConfig
from gps_keras.experiments.runs.plan import make_plan
from gps_keras.experiments.runs.run import run
from gps_keras.methods.table import METHODS
from gps_keras.storage import run_folder
from gps_keras.utils.errors import RunError
from gps_keras.utils.hyperparameters import format_method_args
from tests.experiments.runs.watching import at_step, weights
from tests.helpers import QUICK, load_learner, patterned, write_classes

# The small encoder and a head for four classes, in float32.
NETWORK = 4 * (27 * 6 + 2 * 6 + 7 * 8 + 9 * 4)
SUMMARISER = 4 * (27 * 4 + 2 * 36 * 4 + 9 * 4 + 5 * 4)
EXTRA_STATE = {
    "lwf": NETWORK,
    "ewc": 4 * NETWORK,
    "derpp": 4 * 4 * 8,
    "derpp+gps": 4 * 4 * 32,
    "dvc": 4 * (9 * 128 + 129 * 4),
    "ssd": 2 * SUMMARISER + 2 * 4 * (8 * 192) + 10 * 192,
}


@pytest.mark.slow
@pytest.mark.parametrize(
    "method",
    sorted(
        {n for n, m in METHODS.items() if not m.frozen} - {"gps", "gps_plus", "scr", "er", "pcr"}
    ),
)
def test_it_resumes_exactly_exports_continues_and_reports_its_state(
    method, photos, tmp_path, monkeypatch
):
    settings = {"max_classes": 4, "buffer": 8, "batch_size": 4, "epochs": 2}
    settings["method_args"] = format_method_args(QUICK.get(method, {}))
    config = RunConfig(str(photos), method=method, output_dir=str(tmp_path / "broken"), **settings)
    plan = make_plan(config)
    unbroken = training.build_learner(plan)
    for task in plan.tasks:
        images = task.train.images[task.train.rows]
        unbroken.fit(images, task.train.labels, batch_size=4, shuffle=False, verbose=0)

    # In the second task, when the teacher, the Fisher values and the queue all matter.
    with monkeypatch.context() as patch, pytest.raises(RunError, match="resumes"):
        at_step(patch, 8, lambda _: signal.raise_signal(signal.SIGTERM))
        run(config)
    memory = run(config)["memory"]
    expected = unbroken.weights + unbroken.optimizer.variables
    for ours, theirs in zip(weights(config), expected, strict=True):
        np.testing.assert_array_equal(ours, theirs.numpy())
    budget = 8 * 192 * METHODS[method].has_memory
    assert (memory["budget_bytes"], memory["used_bytes"]) == (budget, budget)
    assert memory["extra_state_bytes"] == EXTRA_STATE.get(method, 0)

    images = patterned([0, 1, 2, 3], seed=5)
    served = tf.saved_model.load(plan.folder / run_folder.SAVED_MODEL).signatures["serving_default"]
    np.testing.assert_allclose(served(images=images)["scores"], unbroken(images), atol=1e-4)

    new = write_classes(tmp_path / "new", {"f": 5})
    later = RunConfig(str(new), continue_from=config.output_dir, output_dir=str(tmp_path / "later"))
    grown = training.build_learner(make_plan(later))
    grown.run_eagerly = True  # Quicker than one more trace.
    grown.update_readout()
    np.testing.assert_allclose(grown(images)[:, :4], unbroken(images), atol=1e-5)
    grown.fit(patterned([4] * 12), np.array([4] * 12), batch_size=4, verbose=0)
    assert grown.class_names == [*plan.classes, "f"]
    assert np.all(grown(images)[:, 4] > -1e8)
    assert load_learner(plan.folder / run_folder.MODEL).class_names == plan.classes


def test_flags_that_do_not_apply_are_named_and_leave_the_identity_alone(photos):
    plain = RunConfig(str(photos), method="lwf")
    plan = make_plan(dataclasses.replace(plain, buffer=9, factor=4, epochs=2, candidates=3))
    assert plan.identity == make_plan(plain).identity
    assert [note.split()[0] for note in plan.notes] == [
        "--buffer",
        "--factor",
        "--candidates",
        "--epochs",
    ]


def test_iid_sees_every_image_once_an_epoch_in_a_new_order(photos):
    plan = make_plan(RunConfig(str(photos), method="iid", tasks=2))
    (task,) = plan.tasks
    epochs = task.train.rows.reshape(50, 60)
    assert (np.sort(epochs) == np.arange(60)).all()
    assert len(np.unique(epochs, axis=0)) == 50
    assert plan.batch_size == 128


@pytest.mark.parametrize(
    ("method", "batch_size", "steps", "seen"),
    [
        ("iid", 50, 2, 100),
        ("iid", 60, 2, 120),
        ("iid", 128, 1, 120),
        ("finetune", 29, 2, 60),
        ("finetune", 50, 1, 60),
        ("finetune", 59, 1, 60),
        ("finetune", 61, 1, 60),
    ],
)
def test_images_left_over_join_the_last_batch_and_are_dropped_only_offline(
    method, batch_size, steps, seen, photos, tmp_path
):
    settings = {"tasks": 1, "epochs": 2, "batch_size": batch_size, "output_dir": str(tmp_path)}
    plan = make_plan(RunConfig(str(photos), method=method, **settings))
    learner = training.build_learner(plan)
    learner.run_eagerly = True  # Quicker than a trace.
    training._stream_tasks(plan, learner, Progress())
    assert (learner.steps.numpy(), learner.memory.seen.numpy()) == (steps, seen)
    assert plan.steps(plan.tasks[0]) == steps


def test_a_checkpoint_from_just_before_the_images_left_over_resumes(photos, tmp_path, monkeypatch):
    """Releases that gave those images a step of their own could save there."""
    settings = {"tasks": 1, "batch_size": 29, "checkpoint_seconds": 0, "output_dir": str(tmp_path)}
    plan = make_plan(RunConfig(str(photos), method="finetune", **settings))
    learner = training.build_learner(plan)
    learner.run_eagerly = True
    saved = []
    monkeypatch.setattr(supervisor, "save_checkpoint", lambda *a: saved.append(a[-1].batches))
    training._stream_tasks(plan, learner, Progress(batches=2))
    assert learner.memory.seen.numpy() == 2
    assert saved == [3, 0]
