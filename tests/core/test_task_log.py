"""However a fit is repeated, restored or resumed, each image and each task counts once."""

import contextlib

import keras
import numpy as np
import pytest
import tensorflow as tf

import gps_keras
from gps_keras import NCMCallback, baselines
from tests.helpers import SHAPE, compiled, patterned, small_gps_plus

LABELS = np.arange(12) % 2
TASKS = [(patterned(LABELS + 2 * n, seed=n), LABELS + 2 * n) for n in range(3)]


class Counting(baselines.FineTune):
    """Learns nothing, so that a test of counts takes no time."""

    _counts_tasks = True

    def end_task(self):
        self.tasks_done.assign_add(1)

    def learn(self, stream, draws):
        self._mean_loss.update_state(1.0)


def make():
    memory = gps_keras.ReservoirBuffer(99, SHAPE, 1)
    learner = Counting(keras.layers.GlobalAveragePooling2D(), memory=memory, max_classes=6)
    learner.compile("sgd", run_eagerly=True)
    return learner


def data(task, seed=None):
    rows = tf.data.Dataset.from_tensor_slices(TASKS[task])
    return (rows if seed is None else rows.shuffle(12, seed)).batch(4)


def augmented(task):
    return data(task).map(lambda x, y: (tf.cast(x, tf.float32) + 9 * tf.random.uniform([]), y))


class Crash(keras.callbacks.Callback):
    def __init__(self, steps):
        super().__init__()
        self.steps = steps

    def on_train_batch_begin(self, batch, logs=None):
        if not self.steps:
            raise ConnectionAbortedError
        self.steps -= 1


def fit(learner, *given, crash=None, callbacks=(), **options):
    crashes = crash is not None
    with pytest.raises(ConnectionAbortedError) if crashes else contextlib.nullcontext():
        learner.fit(*given, callbacks=[*callbacks, *[Crash(crash)] * crashes], verbose=0, **options)
    return learner


def assert_holds(learner, tasks, ncm=None):
    stored = learner.memory.codes.numpy()[: learner.memory.exemplars]
    offered = np.concatenate([TASKS[task][0] for task in range(tasks)])
    assert sorted(map(bytes, stored)) == sorted(map(bytes, offered))
    assert ncm is None or len(ncm.accuracy_matrix) == learner.tasks_done.numpy() == tasks


class Batches(keras.utils.PyDataset):
    def __init__(self, task):
        super().__init__()
        self.images, self.labels = TASKS[task]

    def __len__(self):
        return 3

    def __getitem__(self, number):
        return self.images[4 * number :][:4], self.labels[4 * number :][:4]


HABITS = {
    "epochs": lambda fit, n: fit(*TASKS[n], batch_size=5, epochs=3),
    "twice": lambda fit, n: [fit(data(n, seed)) for seed in (1, 2)],
    "an epoch a call": lambda fit, n: [
        fit(data(n, epoch), initial_epoch=epoch, epochs=epoch + 1) for epoch in range(3)
    ],
    "an epoch a task": lambda fit, n: fit(data(n), initial_epoch=n, epochs=n + 1),
    "without end": lambda fit, n: fit(data(n, 1).repeat(), steps_per_epoch=5, epochs=2),
    "in parts": lambda fit, n: fit(*TASKS[n], batch_size=3, steps_per_epoch=2, epochs=4),
    "a PyDataset": lambda fit, n: fit(Batches(n), steps_per_epoch=3, epochs=2),
    "vouched for": lambda fit, n: [
        fit(data(n), epochs=3, crash=3, all_new=True),
        fit(data(n), initial_epoch=1, epochs=3, all_new=True),
    ],
    "broken off": lambda fit, n: [fit(data(n, 1), crash=2), fit(data(n, 2))],
    "broken off later": lambda fit, n: [fit(data(n), epochs=2, crash=4), fit(data(n), epochs=2)],
}


@pytest.mark.parametrize("habit", HABITS)
def test_each_image_and_each_task_counts_once(habit):
    learner, ncm = make(), NCMCallback(TASKS)
    for task in range(2):
        HABITS[habit](lambda *x, **options: fit(learner, *x, callbacks=[ncm], **options), task)
    assert_holds(learner, 2, ncm)


@pytest.mark.parametrize("seed", range(4))
def test_a_backup_at_any_step_restores_into_a_new_learner(seed, tmp_path):
    rng, learner, ncm = np.random.default_rng(seed), make(), NCMCallback(TASKS)
    for task in range(2):
        for crash in (int(rng.integers(2, 6)), None):
            backup = keras.callbacks.BackupAndRestore(str(tmp_path), seed % 3 or "epoch")
            options = {"epochs": 2, "crash": crash, "callbacks": [backup, ncm]}
            fit(learner, data(task, int(rng.integers(99))), **options)
            learner = make() if crash and any(tmp_path.iterdir()) else learner
            tmp_path.mkdir(exist_ok=True)
    assert_holds(learner, 2, ncm)


def test_augmented_images_are_known_by_their_epoch(tmp_path):
    learner, ncm, first = make(), NCMCallback(TASKS), augmented(0)
    fit(learner, first, steps_per_epoch=3, epochs=2, callbacks=[ncm])
    fit(learner, first, initial_epoch=2, epochs=3, callbacks=[ncm])
    fit(learner, augmented(1), epochs=3, crash=3, callbacks=[ncm]).save_weights(
        file := tmp_path / "last.weights.h5"
    )
    (learner := make()).load_weights(file)
    ncm = NCMCallback(TASKS, ncm.accuracy_matrix)
    fit(learner, augmented(1), initial_epoch=1, epochs=3, callbacks=[ncm])
    assert (learner.memory.exemplars, len(ncm.accuracy_matrix)) == (24, 2)


def test_a_task_that_follows_an_unfinished_one_is_stored_whatever_its_epoch():
    learner = fit(make(), data(0), epochs=3, crash=3)
    assert_holds(fit(learner, data(1), initial_epoch=1, epochs=2), 2)


def test_a_task_that_was_undone_can_be_learnt_again():
    learner, ncm = make(), NCMCallback(TASKS)
    before = fit(learner, data(0), callbacks=[ncm]).get_weights()
    for task in (2, 1, 1):
        learner.set_weights(before)
        fit(learner, data(task), callbacks=[ncm])
    assert_holds(learner, 2, ncm)


def test_a_task_that_includes_the_last_one_adds_only_its_own_images():
    learner, ncm = make(), NCMCallback(TASKS)
    for task in (data(0), data(0).concatenate(data(1))):
        fit(learner, task, callbacks=[ncm])
    assert_holds(learner.with_max_classes(7), 2, ncm)


def test_copies_within_the_data_and_images_that_are_vouched_for_all_count():
    learner = fit(make(), data(0).repeat(2))
    assert fit(learner, data(0), epochs=2, all_new=True).memory.exemplars == 36
    assert fit(learner, TASKS[0][0], 1 - LABELS).memory.exemplars == 48


def test_only_the_latest_fingerprints_are_kept(monkeypatch, tmp_path):
    monkeypatch.setattr("gps_keras.core.task_log.MOST_FINGERPRINTS", 4)
    learner = fit(make(), data(0))
    assert len(learner.task_log.arrivals) <= 8
    assert len(learner.task_log.as_arrays()["arrivals"]) == 4
    assert fit(learner, data(0).skip(2)).memory.exemplars == 12


def test_graphs_store_only_the_new_rows_of_a_batch():
    plus = compiled(small_gps_plus(budget=40))
    lda = gps_keras.SLDA(keras.layers.GlobalAveragePooling2D(), SHAPE, max_classes=2)
    images, labels = TASKS[0]
    for learner in (plus, lda):
        fit(fit(learner, images[::3], labels[::3]), images, labels)
    assert plus.memory.seen.numpy() == len(plus.sample.rows()[1]) == 12
    means = [images[labels == label].mean((0, 1, 2)) / 255 for label in (0, 1)]
    np.testing.assert_allclose(lda.statistics.means.numpy(), means, atol=1e-5)


@pytest.mark.parametrize("way", ["keras", "tensorflow"])
def test_a_checkpoint_brings_back_the_names_and_what_has_come(way, tmp_path):
    task, restored = data(0), make()
    task.class_names = ["cat", "dög"]
    learner = fit(make(), task)
    if way == "keras":
        learner.save_weights(file := tmp_path / "last.weights.h5")
        restored.load_weights(file)
    else:
        file = tf.train.Checkpoint(learner).save(tmp_path / "last")
        tf.train.Checkpoint(restored).restore(file).expect_partial()
    assert restored.class_names == ["cat", "dög"]
    assert_holds(fit(restored, task), 1)
