"""Calls the released layers, buffers and learners, as docs/python.md and docs/methods.md do."""

from types import SimpleNamespace

import keras
import numpy as np
import pytest
import tensorflow as tf

import gps_keras
import gps_keras.baselines
from tests.helpers import patterned, small_encoder
from tests.released.pins import Calls, holds, uses

SHAPE = (8, 8, 3)
LABELS = np.array([0, 1] * 4)
IMAGES = patterned(LABELS)
package = Calls("gps_keras", gps_keras)
baselines = Calls("gps_keras.baselines", gps_keras.baselines)


def whole_images():
    return gps_keras.ReservoirBuffer(6, SHAPE, factor=1)


def fitted(learner, optimizer=None):
    """After two steps, of which the second replays. Eager steps are quicker than a trace."""
    learner.compile(optimizer or keras.optimizers.SGD(0.05), run_eagerly=True)
    before = [weight.numpy() for weight in learner.trainable_weights]
    learner.fit(IMAGES, LABELS, batch_size=4, verbose=0)
    assert not all(map(np.array_equal, before, learner.trainable_weights))
    assert learner.predict_on_batch(IMAGES).shape == (8, 2)
    return learner


@pytest.fixture(scope="module")
def step():
    """A batch and its draws. A user gets them only as the arguments of `learn`."""
    given = []

    class Watcher(gps_keras.baselines.ER):
        def learn(self, stream, draws):
            given.append((stream, draws))
            super().learn(stream, draws)

    fitted(Watcher(small_encoder(), memory=whole_images(), max_classes=2))
    return given[-1]


@uses("sampling")
def test_sampling():
    small = package.GPSLayer(2, 0, random_at_inference=True, data_format="channels_last")(IMAGES)
    assert (small.shape, small.dtype) == ((8, 4, 4, 3), tf.uint8)
    assert package.grid_concat(small[:4]).shape == SHAPE
    assert package.upsample(small, 2, size=(9, 9)).shape == (8, 9, 9, 3)
    pairs = tf.data.Dataset.from_tensors((IMAGES, LABELS))
    [(thumbnails, _)] = pairs.apply(package.gps_transform(factor=2, seed=0))
    assert thumbnails.shape == small.shape


@uses("encoders")
def test_encoders(tmp_path):
    assert package.reduced_resnet18((64, 64, 3), seed=1).output_shape == (None, 640)
    small_encoder().save(file := tmp_path / "encoder.keras")
    backbone = holds("backbone", package.load_backbone(str(file), SHAPE, "0_1", 1, reading=1))
    [features] = backbone(IMAGES / np.float32(255))
    assert (len(features), len(backbone.layers_read)) == (8, 1)


@uses("buffers")
def test_buffers(step):
    _, draws = step
    buffer = holds("ReservoirBuffer", package.ReservoirBuffer(2, SHAPE, 2))
    calls, labels = Calls("ReservoirBuffer", buffer), tf.constant(LABELS, tf.int64)
    assert calls.choose_slots(labels, draws).numpy().tolist() == list(range(8))
    calls.store(IMAGES, labels, draws, None)
    assert buffer.labels.numpy().tolist() == LABELS.tolist()
    calls.add(IMAGES, LABELS)
    calls.end_task()
    assert (buffer.exemplars, int(buffer.seen), int(buffer.class_count)) == (8, 8, 2)
    assert buffer.used_bytes == np.prod(buffer.codes.shape) == 2 * 8 * 8 * 3
    assert calls.sample(5, draws).images.shape == (2, *SHAPE)
    assert calls.assemble(tf.constant([[1, 3, 5, 7]]), None).labels.numpy().tolist() == [1]
    calls.write(tf.constant([3], tf.int64), tf.zeros((1, 4, 4, 3), tf.uint8), labels[:1])
    np.testing.assert_array_equal(calls.read(tf.constant([3])), np.zeros((1, *SHAPE)))

    codec = holds("DCTCodec", package.DCTCodec((32, 32, 3)))
    balanced = holds("BalancedBuffer", package.BalancedBuffer(100, codec=codec, max_classes=2))
    assert (codec.code_shape, codec.input_shape, balanced.slots) == ((80,), (16, 16, 3), 3840)
    slots = Calls("BalancedBuffer", balanced).choose_slots(labels, draws)
    assert sorted(slots.numpy()) == list(range(8))


@uses("SCR")
def test_learning_task_by_task(tmp_path):
    memory = gps_keras.ReservoirBuffer(4, SHAPE)
    learner = holds("SCR", package.SCR(small_encoder(), memory=memory, class_names=["cat", "dog"]))
    calls, ncm = Calls("SCR", learner), package.NCMCallback([(IMAGES, LABELS)] * 2)
    metrics = ["sparse_categorical_accuracy"]
    calls.compile(keras.optimizers.SGD(0.01), jit_compile=False, metrics=metrics, run_eagerly=True)
    twice = np.tile(IMAGES, (2, 1, 1, 1)), np.tile(LABELS, 2)
    history = calls.fit(
        *twice, batch_size=8, shuffle=False, callbacks=[ncm], validation_data=(IMAGES, LABELS)
    )
    holds("logs", history.history)
    Calls("NCMCallback", ncm).on_fit_end()
    [[accuracy, unseen]] = holds("NCMCallback", ncm).accuracy_matrix
    [(features, labels)] = Calls("NCMCallback", ncm).test_features(0)
    assert (unseen, labels.tolist()) == (None, LABELS.tolist())

    calls.update_readout()
    assert calls.exemplar_features(np.arange(8)).shape == features.shape
    scores = calls.predict(IMAGES)
    assert calls.evaluate(IMAGES, LABELS)[0] == np.mean(scores.argmax(1) == LABELS) == accuracy
    calls.export(tmp_path / "served")
    assert (tmp_path / "served" / "saved_model.pb").is_file()
    calls.save(tmp_path / "model.keras")
    loaded = keras.saving.load_model(tmp_path / "model.keras")
    np.testing.assert_allclose(loaded(IMAGES), scores, atol=1e-5)
    assert calls.add_classes(["bee", "cat"]) == [2, 0]
    assert learner.class_names == ["cat", "dog", "bee"]
    with pytest.raises(type(package.InputError("A cause."))):
        learner.fit(IMAGES, -LABELS)


@uses("GPSPlus")
def test_gps_plus():
    kind = Calls("GPSPlus", gps_keras.GPSPlus)
    assert kind.for_budget(2, SHAPE, classes=2, seed=1).updates == 1
    codec = gps_keras.DCTCodec(SHAPE, bits_per_pixel=8)
    memory = gps_keras.BalancedBuffer(2, codec=codec, max_classes=2)
    plus = package.GPSPlus(small_encoder(codec.input_shape), memory=memory, calibration_size=4)
    calls = Calls("GPSPlus", fitted(plus, kind.default_optimizer()))
    assert [x.shape for x in calls.supervised([tf.ones((3, 8))])] == [(3, 8)]
    assert calls.with_max_classes(5).max_classes == 5


@uses("frozen learners")
def test_frozen_learners():
    plain = package.SLDA(keras.layers.Flatten(), SHAPE, max_classes=2)
    plus = package.SLDAPlus(small_encoder(), SHAPE, max_classes=2, patch_filters=4)
    for learner in (plain, plus):
        learner.run_eagerly = True
        learner.fit(IMAGES, LABELS, verbose=0)
        assert learner.predict_on_batch(IMAGES).argmax(1).tolist() == LABELS.tolist()
    assert Calls("SLDA", plain).with_max_classes(5).max_classes == 5


@uses("baselines")
def test_baselines(step):
    def learnt(name, memory):
        return fitted(getattr(baselines, name)(small_encoder(), memory=memory, max_classes=2))

    for name in ("AGEM", "MIR", "PCR"):
        learnt(name, whole_images())
    for name in ("EWC", "FineTune", "LwF"):
        learnt(name, nothing := baselines.NoMemory(SHAPE))
    assert holds("NoMemory", nothing).budget_bytes == 0
    learnt("ASER", baselines.ASERBuffer(6, SHAPE, 1, max_classes=2))
    learnt("ER", summaries := baselines.SSDBuffer(6, SHAPE, 1, max_classes=2, filters=4))
    assert holds("SSDBuffer", summaries).share == 3
    dvc, pair = Calls("DVC", learnt("DVC", whole_images())), step[0].join(step[0])
    assert np.isfinite(dvc.objective(pair))
    assert dvc.gradient_sizes(pair).shape == (4,)


@uses("what a learner has")
def test_a_method_of_ones_own(step):
    class Mine(gps_keras.Learner):
        hyperparameters = ("margin",)

        def __init__(self, *args, margin=0.5, **kwargs):
            # `Learner` is abstract, so only a subclass can call it.
            Calls("gps_keras", SimpleNamespace(Learner=super().__init__)).Learner(*args, **kwargs)
            self.margin = margin
            self.shadows = Calls("Learner", self).add_shadows("shadow")
            self.turns = Calls("Learner", self).add_counter("turns")

        def learn(self, stream, draws):
            own = Calls("Learner", self)
            both = Calls("batch", holds("batch", stream)).join(own.replay(draws))
            gradient = own.differentiate(lambda: tf.reduce_mean(own.encode(both)[-1] ** 2))
            sums = Calls("gradient", gradient)
            doubled = sums.plus(gradient)
            np.testing.assert_allclose(sums.dot(doubled), sums.dot(sums.scaled(2.0)))
            own.descend(doubled)
            self.turns.assign_add(1)

    # No read-out has a public name, so it is borrowed.
    readout = gps_keras.SCR(small_encoder(), memory=whole_images()).readout
    mine = fitted(Mine(small_encoder(), whole_images(), readout, replay_batch_size=2))
    own, (stream, draws) = Calls("Learner", holds("Learner", mine)), step
    own.end_task()
    assert (int(mine.turns), own.get_config()["margin"], mine.frozen) == (2, 0.5, False)
    with own.as_if([tf.convert_to_tensor(shadow) for shadow in mine.shadows]):
        assert not np.any(mine.encode(stream)[-1])
    assert np.any(mine.encode(stream)[-1])

    assert Calls("batch", stream).has_rows()
    assert Calls("batch", stream).real_rows().numpy().tolist() == [True] * 4
    assert 2 <= Calls("draws", draws).uniform([], 2, 3) < 3
    assert set(Calls("draws", draws).integers([50], 2).numpy()) == {0, 1}
    er = holds("ER", gps_keras.baselines.ER(small_encoder(), memory=whole_images(), max_classes=2))
    assert Calls("ER", fitted(er)).logits(stream).shape == (4, 2)
    gradient = Calls("ER", er).replay_gradient(er.replay(draws))
    assert gradient.dot(gradient) > 0
