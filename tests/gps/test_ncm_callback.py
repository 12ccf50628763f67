import csv

import keras
import numpy as np
import pytest
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

import gps_keras
from gps_keras import NCMCallback
from gps_keras.core.metrics import average_end_accuracy, forgetting
from tests.helpers import compiled, noise, small_gps, stream


def test_summaries_of_a_known_matrix():
    matrix = [[0.6, None, None], [0.8, 0.5, None], [0.2, 0.7, 0.9]]
    assert average_end_accuracy(matrix) == pytest.approx(0.6)
    assert forgetting(matrix) == pytest.approx(0.6 / 3)
    assert forgetting(matrix[:2]) == 0


def test_the_matrix_is_ncm_on_upsampled_memory_and_reaches_the_loggers(tmp_path):
    learner = compiled(small_gps())
    tests = [
        (noise(60, 1, 1, 3, seed=t).repeat(8, 1).repeat(8, 2), np.arange(60) % 2 + 2 * t)
        for t in (0, 1)
    ]
    ncm = NCMCallback(tests)
    loggers = [
        keras.callbacks.CSVLogger(tmp_path / "log.csv", append=True),
        keras.callbacks.TensorBoard(tmp_path),
    ]
    for task in (0, 1):
        learner.fit(stream([2 * task, 2 * task + 1] * 10), callbacks=[*loggers, ncm], verbose=0)

    def unit_features(images):
        features = learner.encoder(images / np.float32(255)).numpy()
        return features / np.linalg.norm(features, axis=1, keepdims=True)

    stored = unit_features(learner.memory.codes.numpy().repeat(2, 1).repeat(2, 2))
    means = np.stack([stored[learner.memory.labels.numpy() == c].mean(0) for c in range(4)])
    means /= np.linalg.norm(means, axis=1, keepdims=True)
    expected = [np.mean((unit_features(x) @ means.T).argmax(1) == y) for x, y in tests]
    assert ncm.accuracy_matrix[0][1] is None
    assert ncm.accuracy_matrix[1] == expected

    with (tmp_path / "log.csv").open() as file:
        first, second = csv.DictReader(file)
    assert first["accuracy_task_2"] == "nan"
    assert float(second["accuracy_task_2"]) == expected[1]
    assert float(second["average_end_accuracy"]) == pytest.approx(np.mean(expected))
    tags = EventAccumulator(str(tmp_path / "train")).Reload().Tags()["tensors"]
    assert {"epoch_average_end_accuracy", "epoch_forgetting", "epoch_accuracy_task_1"} <= set(tags)


def test_features_that_spill_into_a_file_give_the_same_accuracy(monkeypatch):
    monkeypatch.setattr("gps_keras.gps.ncm._MOST_BYTES_IN_MEMORY", 20_000)
    learner = gps_keras.SLDA(keras.layers.Flatten(), (8, 8, 3), max_classes=3)
    images, labels = noise(200, 8, 8, 3), np.arange(200) % 3
    ncm = gps_keras.NCMCallback([(images, labels)] * 2)
    for rows in (slice(30), slice(30, 60)):
        learner.fit(images[rows], labels[rows], callbacks=[ncm], verbose=0)
    expected = np.mean(learner.predict_on_batch(images).argmax(1) == labels)
    assert 0.4 < expected < 0.8
    assert ncm.accuracy_matrix[1] == [expected] * 2
