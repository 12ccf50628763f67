"""Each baseline's update, against finite differences of its definition in float64."""

import numpy as np
import pytest
import tensorflow as tf
from scipy.special import log_softmax, softmax

from gps_keras import baselines
from gps_keras.batch import Batch
from gps_keras.draws import Draws
from tests.helpers import SHAPE as LARGER_SHAPE
from tests.helpers import noise, patterned, small_encoder
from tests.learners import linear
from tests.learners.linear import (
    RATE,
    SHAPE,
    assert_step,
    batch,
    features,
    flat,
    gradient,
    learner_of,
    logits,
    losses,
    parameters,
    slope,
)
from tests.memory.games import brute_force_shapley

STORED, STREAM = batch([0, 1, 2, 0, 1, 1, 2, 0], 1), batch([3, 3, 2], 2)


def remembering(kind, **settings):
    learner = learner_of(kind, **settings)
    learner.memory.add(*STORED)
    return learner, parameters(learner)


def mirror_as_augmentation(monkeypatch):
    monkeypatch.setattr(
        "gps_keras.networks.augmentation.Augmentation.__call__", lambda _, x, draws: x[:, :, ::-1]
    )


def test_finetune_descends_the_streams_cross_entropy_and_predicts_with_its_head():
    learner = learner_of(baselines.FineTune, baselines.NoMemory(SHAPE))
    assert_step(learner, STORED, gradient(parameters(learner), *STORED))
    scores = learner.predict(STREAM[0], verbose=0)
    np.testing.assert_allclose(scores, logits(parameters(learner), STREAM[0])[:, :3], atol=1e-5)


def test_er_adds_two_means_or_has_only_the_streams():
    learner, theta = remembering(baselines.ER)
    assert_step(learner, STREAM, gradient(theta, *STREAM) + gradient(theta, *STORED))
    assert_step(learner_of(baselines.ER), STREAM, gradient(theta, *STREAM))


@pytest.mark.parametrize(("stream", "conflicts"), [(STREAM, True), (batch([0, 1, 1], 3), False)])
def test_agem_projects_only_a_conflicting_gradient_and_only_after_the_first_task(stream, conflicts):
    learner, theta = remembering(baselines.AGEM)
    new, old = gradient(theta, *stream), gradient(theta, *STORED)
    assert (new @ old < 0) == conflicts
    assert_step(learner, stream, new)
    learner, _ = remembering(baselines.AGEM)
    learner.end_task()
    assert_step(learner, stream, new - conflicts * (new @ old) / (old @ old) * old)


def test_mir_replays_the_candidates_whose_loss_would_rise_most():
    learner, theta = remembering(baselines.MIR, replay_batch_size=3)
    new = gradient(theta, *STREAM)
    worst = np.argsort(losses(theta, *STORED) - losses(theta - RATE * new, *STORED))[:3]
    assert_step(learner, STREAM, new + gradient(theta, STORED[0][worst], STORED[1][worst]))


@pytest.mark.parametrize(
    ("kind", "passes"),
    [("FineTune", 1), ("LwF", 1), ("ER", 2), ("PCR", 2), ("MIR", 3), ("DVC", 3), ("ASER", 3)],
)
def test_trial_steps_and_teachers_leave_the_normalisation_averages_alone(kind, passes):
    """On black images the batch mean is 0, so each real pass halves the running mean."""
    memory = baselines.ASERBuffer(8, LARGER_SHAPE, 1, max_classes=2)
    memory.add(0 * patterned([0, 1]), np.array([0, 1]), embed=lambda x: x[:, 0, 0])
    learner = getattr(baselines, kind)(small_encoder(), memory=memory, max_classes=2)
    learner.compile(optimizer="sgd", run_eagerly=True)
    mean = learner.encoder.layers[1].moving_mean
    mean.assign(np.ones(6))
    learner.train_on_batch(0 * patterned([0, 1]), np.array([0, 1]))
    np.testing.assert_allclose(mean.numpy(), 0.5**passes, atol=1e-6)


def test_lwf_mixes_cross_entropy_with_distillation_from_the_last_tasks_end():
    learner = learner_of(baselines.LwF, baselines.NoMemory(SHAPE))
    for _ in range(2):
        learner.fit(*STORED, epochs=2, verbose=0)
    taught = softmax(logits(parameters(learner), STREAM[0]) / 2, 1)
    learner.train_on_batch(*STREAM)

    def loss(theta):
        distilled = -4 * np.sum(taught * log_softmax(logits(theta, STREAM[0]) / 2, 1), 1).mean()
        return losses(theta, *STREAM).mean() / 3 + 2 / 3 * distilled

    assert_step(learner, STREAM, slope(loss, parameters(learner)))


def test_ewc_follows_its_running_fisher_values_and_penalty_over_three_tasks():
    learner = learner_of(baselines.EWC, baselines.NoMemory(SHAPE), interval=2, strength=0.7)
    squares = fisher = importance = anchor = np.zeros(84)
    for task in range(3):
        for step in range(1, 6):
            stream, theta = batch([task, task + 1], 10 * task + step), parameters(learner)
            if step % 2 == 0:
                fisher, squares = 0.1 * fisher + 0.9 * squares / 2, 0 * squares
            whole = gradient(theta, *stream) + 2 * 0.7 * importance * (theta - anchor)
            squares = squares + whole**2
            assert_step(learner, stream, whole)
        learner.end_task()
        importance, anchor = (fisher - fisher.min()) / np.ptp(fisher), parameters(learner)
    np.testing.assert_allclose(flat(learner.importance), importance, atol=1e-4)


def test_pcr_counts_a_proxy_once_for_each_row_and_predicts_by_cosine(monkeypatch):
    mirror_as_augmentation(monkeypatch)
    learner, theta = remembering(baselines.PCR)
    images, labels = (np.concatenate(pair) for pair in zip(STREAM, STORED, strict=True))
    images, labels = np.concatenate([images, images[:, :, ::-1]]), np.tile(labels, 2)

    def cosines(theta):
        vectors, proxies = features(theta, images), theta[60:].reshape(5, 4)
        lengths = np.outer(np.linalg.norm(vectors, axis=1), np.linalg.norm(proxies, axis=0))
        return vectors @ proxies / lengths

    def loss(theta):
        scores = cosines(theta) / 0.09
        own = scores[np.arange(len(labels)), labels]
        return np.mean(np.log(np.exp(scores) @ np.bincount(labels)) - own)

    assert_step(learner, STREAM, slope(loss, theta))
    np.testing.assert_allclose(
        learner.predict(images, verbose=0), cosines(parameters(learner)), atol=1e-5
    )


def test_dvc_retrieves_by_gradient_size_and_descends_its_three_terms(monkeypatch):
    mirror_as_augmentation(monkeypatch)
    learner, theta = remembering(baselines.DVC, replay_batch_size=3)

    def loss(theta, images, labels):
        first, bias, second, out, out_bias = np.split(theta[84:], np.cumsum([512, 128, 512, 512]))
        plain, other = logits(theta, images), logits(theta, images[:, :, ::-1])
        hidden = np.hstack([plain, other]) @ np.append(first, second).reshape(8, 128) + bias
        joint = np.maximum(hidden, 0) @ out.reshape(128, 4) + out_bias
        p, p_other, q = (softmax(z, 1) for z in (plain, other, joint))
        both = losses(theta, images, labels) + losses(theta, images[:, :, ::-1], labels)
        spread = sum(v.mean(0) @ np.log(v.mean(0)) for v in (p, p_other, q)) / 3
        return both.mean() / 2 + spread + 4 * np.abs(np.vstack([q - p, q - p_other])).mean()

    def size(theta):
        errors = softmax(logits(theta, STORED[0]), 1) - np.eye(4)[STORED[1]]
        return np.abs(errors).sum(1) * np.abs(features(theta, STORED[0])).sum(1)

    new = slope(lambda theta: loss(theta, *STREAM), theta)
    worst = np.argsort(size(theta) - size(theta - RATE * new))[:3]
    old = slope(lambda theta: loss(theta, STORED[0][worst], STORED[1][worst]), theta)
    assert_step(learner, STREAM, new + old)


def test_aser_descends_one_mean_over_replay_and_stream():
    memory = baselines.ASERBuffer(12, SHAPE, 1, max_classes=linear.CLASSES)
    learner = learner_of(baselines.ASER, memory)
    memory.add(*STORED, embed=learner.embed)
    joined = (np.concatenate(pair) for pair in zip(STORED, STREAM, strict=True))
    assert_step(learner, STREAM, gradient(parameters(learner), *joined))


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("copies", [1, 2])
def test_aser_replays_by_value_to_the_memory_less_value_to_the_stream(copies, seed):
    """Each class is one image, so the draws are known. With one copy there are no allies."""
    images, labels = batch([0, 1, 2, 3], seed + 20)
    memory = baselines.ASERBuffer(4 * copies, SHAPE, 1, max_classes=4, neighbours=2)
    learner = learner_of(baselines.ASER, memory, replay_batch_size=2)
    memory.add(np.repeat(images, copies, 0), np.repeat(labels, copies), embed=learner.embed)
    memory.seen.assign_add(1)
    stream, theta = batch([0, 1, 2, 3, 3, 1], seed), parameters(learner)

    def value(points, point_labels):
        known = features(theta, points), point_labels, features(theta, images), labels
        return brute_force_shapley(*known, neighbours=2).mean(0)

    scores = (copies - 1) * value(images, labels) - value(*stream)
    arriving = Batch(tf.constant(stream[0] / 255, tf.float32), tf.constant(stream[1]))
    chosen = learner.retrieve(arriving, Draws(seed)).labels.numpy()
    np.testing.assert_allclose(scores[chosen], np.sort(scores)[::-1][:2], atol=1e-6)


@pytest.mark.parametrize("kind", ["ER", "AGEM", "MIR", "DVC", "PCR", "ASER"])
def test_gps_plugs_into_every_replay_learner(kind, monkeypatch):
    """The mosaic of four copies of a flat image is that image, so the updates must agree."""
    mirror_as_augmentation(monkeypatch)
    flat_images, updated = np.tile(noise(3, 1, 1, 3), (1, 2, 2, 1)), []
    for factor in (1, 2):
        memory = baselines.ASERBuffer(6, SHAPE, factor, max_classes=4)
        learner = learner_of(getattr(baselines, kind), memory)
        copies = (np.repeat(each, factor**2, 0) for each in (flat_images, np.arange(3)))
        memory.add(*copies, embed=learner.embed)
        learner.end_task()
        learner.train_on_batch(*STREAM)
        updated.append(parameters(learner))
    np.testing.assert_allclose(*updated, atol=1e-5)
