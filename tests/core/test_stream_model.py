"""Keras as people use it: each habit works, or is refused by name before anything is learnt."""

import warnings

import keras
import numpy as np
import pytest
import tensorflow as tf
from scipy.special import softmax
from sklearn.metrics import f1_score

import gps_keras
from gps_keras import InputError, NCMCallback, baselines
from tests.helpers import (
    SHAPE,
    compiled,
    patterned,
    small_encoder,
    small_gps,
    small_gps_plus,
    stream,
)

pytestmark = pytest.mark.filterwarnings("ignore:Nothing was learnt")
QUIET = {"verbose": 0, "batch_size": 4, "shuffle": False}


def batch(classes, count=8, seed=0):
    labels = np.resize(classes, count)
    return patterned(labels, seed=seed), labels


def eager(learner, optimizer=None, **options):
    learner.compile(optimizer=optimizer or keras.optimizers.SGD(0.05), run_eagerly=True, **options)
    return learner


def gps(**kwargs):
    return eager(small_gps(budget=40, factor=1, replay_batch_size=4, **kwargs))


def with_head(kind=baselines.FineTune):
    return eager(kind(small_encoder(), memory=baselines.NoMemory(SHAPE), max_classes=6))


def fitted(learner, classes=(0, 1), **options):
    learner.fit(*batch(classes), **QUIET | options)
    return learner


def rebuilt_scores(learner, images, offered):
    """The classifier made from nothing but the weights and the memory, in NumPy."""

    def features(pixels):
        return learner.encoder(pixels / np.float32(255)).numpy().astype(float)

    def unit(vectors):
        return vectors / np.linalg.norm(vectors, axis=-1, keepdims=True)

    scores = np.full((len(images), len(learner.class_names)), -1e9)
    if isinstance(learner, baselines.FineTune):
        logits = features(images) @ learner.head.kernel.numpy() + learner.head.bias.numpy()
        scores[:, sorted(offered)] = logits[:, sorted(offered)]
        return scores
    labels, stored = learner.memory.labels.numpy(), unit(features(learner.memory.codes.numpy()))
    for label in set(labels) - {-1}:
        scores[:, label] = unit(features(images)) @ unit(stored[labels == label].mean(0))
    return scores


def assert_current(learner, offered=()):
    images = batch(range(4), seed=9)[0]
    np.testing.assert_allclose(learner(images), rebuilt_scores(learner, images, offered), atol=1e-4)


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("make", [gps, with_head])
def test_after_any_sequence_of_calls_the_classifier_equals_one_rebuilt(make, seed, tmp_path):
    rng, learner, offered = np.random.default_rng(seed), fitted(make(), [1]), {1}
    snapshots = [(learner.get_weights(), {1})]
    learner.save_weights(tmp_path / "first.weights.h5")
    ways = [learner.__class__.__call__, learner.__class__.predict_on_batch]
    ways.append(lambda model, images: model.predict(images, verbose=0))
    for step, call in enumerate(rng.permutation(np.arange(11) % 8)):
        images, labels = batch(rng.choice(6, 2), 4, seed=step)
        if call in (0, 1):
            learner.fit(images, labels, **QUIET) if call else learner.train_on_batch(images, labels)
            offered = offered | set(labels)
            snapshots.append((learner.get_weights(), offered))
        elif call == 2:
            weights, offered = snapshots[rng.integers(len(snapshots))]
            learner.set_weights(weights)
        elif call == 3:
            learner.save(tmp_path / "model.keras")
            learner = keras.saving.load_model(tmp_path / "model.keras")
        elif call == 4:
            with pytest.raises(InputError):
                learner.train_on_batch(images / 255, labels)
        elif call == 5:
            learner.encoder.set_weights([0.9 * w for w in learner.encoder.get_weights()])
        elif call == 6:
            learner.load_weights(tmp_path / "first.weights.h5")
            offered = {1}
        else:
            learner.add_classes([f"later{step}"])
        scores = ways[rng.integers(3)](learner, images)
        np.testing.assert_allclose(scores, rebuilt_scores(learner, images, offered), atol=1e-4)


def test_averaged_weights_reach_the_classifier_the_matrix_and_the_teacher():
    learner = with_head(baselines.LwF)
    eager(learner, keras.optimizers.SGD(1.0, use_ema=True, ema_momentum=0.9))
    test = batch([0, 1, 2], 60, seed=3)
    ncm = NCMCallback([test])
    fitted(learner, [0, 1, 2], epochs=2, callbacks=[ncm])
    assert ncm.accuracy_matrix == [[pytest.approx(learner.evaluate(*test, verbose=0))]]
    assert all(map(np.array_equal, learner.teacher, learner.trainable_variables))


def test_weights_that_a_callback_swaps_in_for_a_prediction_reach_the_classifier():
    class Rebuilding(keras.callbacks.Callback):
        def on_predict_batch_begin(self, batch, logs=None):
            self.scores = rebuilt_scores(self.model, IMAGES, ())

    learner, rebuilt = fitted(eager(gps(), keras.optimizers.SGD(1.0, use_ema=True))), Rebuilding()
    learner.train_on_batch(IMAGES, LABELS)
    plain = learner.predict(IMAGES, verbose=0)
    callbacks = [keras.callbacks.SwapEMAWeights(), rebuilt]
    swapped = learner.predict(IMAGES, verbose=0, callbacks=callbacks)
    np.testing.assert_allclose(swapped, rebuilt.scores, atol=1e-4)
    assert not np.allclose(plain, swapped, atol=1e-4)


def test_restored_weights_do_not_undo_the_end_of_the_task():
    stop = keras.callbacks.EarlyStopping("loss", mode="max", patience=9, restore_best_weights=True)
    learner = fitted(with_head(baselines.LwF), epochs=3, callbacks=[stop])
    assert (learner.steps.numpy(), learner.tasks_done.numpy()) == (2 * stop.best_epoch + 2, 1)
    assert stop.best_epoch < 2


IMAGES, LABELS = batch([0, 1])
BAD_IMAGES = {
    "scaled": IMAGES / 255,
    "scaled, with overshoot": IMAGES / 150,
    "standardised": (IMAGES - 60.0) / 70,
    "centred": IMAGES - 128.0,
    "16 bits": IMAGES.astype("uint16") * 257,
    "nan": np.where(IMAGES.max() == IMAGES, np.nan, IMAGES),
    "grey": IMAGES[..., :1],
    "channels first": IMAGES.transpose(0, 3, 1, 2),
    "boolean": IMAGES > 99,
}
BAD_LABELS = {
    "negative": LABELS - 1,
    "one-hot": np.eye(2)[LABELS],
    "fractions": LABELS / 2,
    "names": np.array(["cat", "dog"])[LABELS].astype(object),
}
WITH_LABELS = {
    "fit": lambda model, x, y: model.fit(x, y, verbose=0),
    "fit on a data set": lambda model, x, y: model.fit(
        tf.data.Dataset.from_tensors((x, y)), verbose=0
    ),
    "train_on_batch": lambda model, x, y: model.train_on_batch(x, y),
    "train_step": lambda model, x, y: model.train_step((x, y)),
    "the buffer": lambda model, x, y: model.memory.add(x, y),
    "validation": lambda model, x, y: fitted(model, validation_data=(x, y)),
    "NCMCallback": lambda model, x, y: fitted(model, callbacks=[NCMCallback([(x, y)])]),
    "evaluate": lambda model, x, y: model.evaluate(x, y, verbose=0),
    "test_on_batch": lambda model, x, y: model.test_on_batch(x, y),
}
WITHOUT = {
    "predict": lambda model, x, y: model.predict(x, verbose=0),
    "predict_on_batch": lambda model, x, y: model.predict_on_batch(x),
    "call": lambda model, x, y: model(x),
}


@pytest.fixture(scope="module", params=[False, True], ids=["graph", "xla"])
def used(request):
    return fitted(compiled(small_gps(), xla=request.param))


@pytest.mark.parametrize("entrance", [*WITH_LABELS, *WITHOUT])
def test_every_entrance_refuses_the_same_batches_and_changes_nothing(used, entrance):
    before = used.get_weights()
    cases = [(images, LABELS) for images in BAD_IMAGES.values()]
    cases += [(IMAGES, labels) for labels in BAD_LABELS.values() if entrance in WITH_LABELS]
    for images, labels in cases:
        with pytest.raises(InputError):
            (WITH_LABELS | WITHOUT)[entrance](used, images, labels)
    assert all(map(np.array_equal, before, used.get_weights()))


def test_what_is_sound_is_taken_in_any_ordinary_form(used):
    expected = used.predict_on_batch(IMAGES)
    for images in (IMAGES * 1.0, IMAGES.astype(int), tf.constant(IMAGES), {"image": IMAGES}):
        np.testing.assert_allclose(used.predict(images, verbose=0), expected, atol=1e-5)
    flat = np.full((2, 20, 12, 3), [300, -20, 90], np.float32)
    clipped = np.full((2, *SHAPE), [255, 0, 90], np.uint8)
    np.testing.assert_allclose(used.predict_on_batch(flat), used(clipped), atol=1e-5)
    dicts = tf.data.Dataset.from_tensors({"image": IMAGES, "label": LABELS[:, None] * 1.0})
    assert used.evaluate(dicts, verbose=0) == np.mean(expected.argmax(1) == LABELS)


def test_a_list_of_images_is_not_cut_into_strips(used):
    with pytest.raises(InputError, match="stack"):
        used.predict(list(IMAGES), verbose=0)
    for batch in (list(IMAGES), [IMAGES]):
        np.testing.assert_array_equal(used.predict_on_batch(batch), used.predict_on_batch(IMAGES))


def test_a_bad_last_row_of_an_array_is_found_before_the_first_step():
    learner = gps()
    with pytest.raises(InputError, match="from -1 to 1"):
        learner.fit(IMAGES, np.append(LABELS[:-1], -1), **QUIET)
    with pytest.raises(InputError, match="8 images have"):
        learner.train_on_batch(IMAGES, LABELS[:3])
    assert learner.steps.numpy() == 0


def named(names, colours):
    data = tf.data.Dataset.from_tensors((patterned(np.resize(colours, 8)), np.arange(8) % 2))
    data.class_names = names
    return data


def test_data_sets_that_name_their_classes_keep_them_apart():
    learner, first, second = gps(), named(["cat", "dog"], [0, 1]), named(["cat", "owl"], [0, 2])
    ncm = NCMCallback([first, second])
    for data in (first, second):
        learner.fit(data, validation_data=data, callbacks=[ncm], verbose=0)
    assert learner.class_names == ["cat", "dog", "owl"]
    assert learner.predict_on_batch(patterned([0, 1, 2])).argmax(1).tolist() == [0, 1, 2]
    assert (ncm.accuracy_matrix[1], learner.evaluate(second, verbose=0)) == ([1, 1], 1)
    with pytest.raises(InputError, match="'Dog' differs from the learnt 'dog'"):
        learner.fit(named(["Dog", "fox"], [1, 3]))
    with pytest.raises(InputError, match="only numbers"):
        fitted(gps()).fit(first)


def test_a_task_that_may_have_lost_its_names_is_refused_until_it_is_numbered():
    learner, task = gps(), named(["fox", "owl"], [2, 3])
    learner.fit(named(["cat", "dog"], [0, 1]), verbose=0)
    with pytest.raises(InputError, match="lost its class_names"):
        learner.fit(task.prefetch(1), verbose=0)
    with pytest.raises(InputError, match="test set has no class_names"):
        learner.evaluate(task.prefetch(1), verbose=0)
    assert learner.steps.numpy() == 1
    numbers = learner.add_classes(task.class_names)
    learner.fit(task.map(lambda x, y: (x, tf.gather(numbers, y))).prefetch(1), verbose=0)
    assert learner.predict_on_batch(patterned(range(4))).argmax(1).tolist() == [0, 1, 2, 3]
    assert learner.memory.exemplars == 16


def test_names_given_beforehand_do_not_hide_that_a_folders_are_lost():
    def folder(colours):
        return named(None, colours).map(lambda x, y: (x, tf.cast(y, tf.int32)))

    learner = gps(class_names=["cat", "dog", "fox", "owl"])
    for _ in range(2):
        learner.fit(folder([0, 1]), verbose=0)
    with pytest.raises(InputError, match="lost its class_names"):
        learner.fit(folder([2, 3]), verbose=0)
    learner.fit(stream([0, 1] * 2, seed=5), verbose=0)
    assert learner.memory.exemplars == 12


@pytest.mark.parametrize(("labels", "names"), [([1, 2], "12"), ([0, 1], "12"), ([5, 9], "59")])
def test_classes_that_are_named_by_numbers_keep_them(labels, names):
    """Keras numbers folders from 0, and leaves a list of labels as it is."""
    task, learner = stream(np.repeat(labels, 4)), gps()
    task.class_names = list(names)
    learner.fit(task, verbose=0)
    guesses = learner.predict_on_batch(patterned(labels)).argmax(1)
    assert [learner.class_names[guess] for guess in guesses] == list(names)
    assert learner.evaluate(task, verbose=0) == 1


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"sample_weight": np.ones(8)}, "sample_weight"),
        ({"class_weight": {0: 2}}, "class_weight"),
        ({"callbacks": [keras.callbacks.EarlyStopping()], "validation_split": 0.5}, "val_loss"),
        ({"callbacks": [keras.callbacks.ReduceLROnPlateau("val_accuracy")]}, "validation_data"),
        ({"callbacks": [keras.callbacks.ModelCheckpoint("x.keras", "accuracy", 0, True)]}, "never"),
        ({"callbacks": [keras.callbacks.EarlyStopping("forgetting")]}, "NCMCallback"),
        ({"validation_split": 0.99, "shuffle": True}, "validation_split"),
    ],
)
def test_what_would_be_ignored_is_refused_by_name(options, cause):
    learner = gps()
    with pytest.raises(InputError, match=cause):
        fitted(learner, **options)
    assert learner.steps.numpy() == 0


def test_settings_that_cannot_work_are_named():
    with pytest.raises(InputError, match="own loss"):
        fitted(eager(small_gps(), loss="mse"))
    with (
        pytest.raises(InputError, match="MirroredStrategy"),
        tf.distribute.MirroredStrategy(["CPU:0"]).scope(),
    ):
        small_gps()
    images, memory = keras.Input(SHAPE), gps_keras.ReservoirBuffer(2, SHAPE)
    encoder = keras.Model(images, {"z": images * 1, "a": keras.layers.Dense(2)(images)})
    with pytest.raises(InputError, match="dict"):
        fitted(eager(gps_keras.SCR(encoder, memory=memory)))


def test_one_device_is_no_distribution():
    with tf.distribute.OneDeviceStrategy("CPU:0").scope():
        learner = compiled(small_gps(factor=1))
    assert_current(fitted(learner))


def test_metrics_monitors_and_weights_in_evaluate():
    top = keras.metrics.SparseTopKCategoricalAccuracy(2, name="top2")
    learner, (images, labels) = compiled(small_gps(factor=1)), batch([0, 1, 2], 9, seed=4)
    learner.compile(optimizer="sgd", metrics=["accuracy", top])
    stop = keras.callbacks.EarlyStopping("val_accuracy")
    fitted(learner, [0, 1, 2], validation_data=(images, labels), callbacks=[stop])
    assert stop.monitor_op(2, 1)
    labels, weights = np.roll(labels, 4) * (np.arange(9) > 2), np.arange(9.0)
    ranks = np.argsort(-learner.predict_on_batch(images)) == labels[:, None]
    expected = [np.average(ranks[:, 0], weights=weights), ranks[:, :2].sum(1).mean()]
    for _ in range(2):
        found = learner.evaluate(images, labels, 4, 0, weights)
        assert found == pytest.approx(expected)


def test_metrics_of_one_hot_labels_agree_with_scikit_learn_as_the_classes_grow(tmp_path):
    given = [keras.metrics.F1Score("macro"), "categorical_crossentropy", "accuracy"]
    learner = fitted(eager(small_gps(budget=40, factor=1), metrics=given))
    for classes in (2, 3):
        images, labels = batch(range(classes), 12, seed=4)
        labels[:5] = labels[1:6]
        scores = learner.predict_on_batch(images).astype(float)
        shares = softmax(scores / learner.classifier().calibration.temperature, 1)
        found = learner.evaluate(images, labels, batch_size=5, verbose=0, return_dict=True)
        assert found["f1_score"] == pytest.approx(
            f1_score(labels, scores.argmax(1), average="macro"), abs=1e-5
        )
        losses = -np.log(shares[range(12), labels].clip(1e-7))
        assert found["categorical_crossentropy"] == pytest.approx(losses.mean(), 1e-3)
        fitted(learner, [2]).save(tmp_path / "model.keras")
    loaded = keras.saving.load_model(tmp_path / "model.keras")
    assert loaded.evaluate(images, labels, verbose=0) == learner.evaluate(images, labels, verbose=0)


def test_the_learners_seed_orders_arrays_anew_in_each_epoch():
    def order(seed, global_seed):
        learner, seen = gps(seed=seed), []
        learner.learn = lambda stream, draws: seen.extend(stream.labels.numpy())
        keras.utils.set_random_seed(global_seed)
        fitted(learner, range(8), shuffle=True, epochs=2, validation_split=0.25)
        return seen[:6], seen[6:]

    first, second = order(0, 1)
    assert sorted(first) == sorted(second) == list(range(6))
    assert first != second
    assert order(0, 2) == (first, second) != order(1, 1)


def test_an_epoch_without_an_update_has_no_loss_that_could_be_the_best():
    plain, validated = (
        gps().fit(IMAGES, LABELS, epochs=3, verbose=0, validation_data=data).history["loss"]
        for data in (None, (IMAGES, LABELS))
    )
    assert plain[0] == np.inf > plain[1] != plain[2] > 0
    assert plain == validated


def test_a_learners_own_metrics_are_logged_reset_and_can_be_monitored():
    class Tracked(baselines.FineTune):
        def learn(self, stream, draws):
            gradient = self.differentiate(lambda: self.objective(stream))
            self.plain.update_state(gradient.loss)
            self.descend(gradient.scaled(0.5))

    learner = with_head(Tracked)
    learner.plain = keras.metrics.Mean("plain")
    stop = keras.callbacks.EarlyStopping("plain", mode="min", patience=5)
    logs = fitted(learner, epochs=2, callbacks=[stop]).history.history
    assert logs["plain"] == pytest.approx([2 * loss for loss in logs["loss"]])


def test_an_encoder_for_any_size_loads_again_and_what_would_not_load_is_not_saved(tmp_path):
    memory = gps_keras.ReservoirBuffer(9, SHAPE, 1)
    learner = fitted(eager(gps_keras.SCR(small_encoder((None, None, 3)), memory=memory)))
    learner.save(tmp_path / "model.keras")
    loaded = keras.saving.load_model(tmp_path / "model.keras")
    np.testing.assert_allclose(loaded(IMAGES), learner(IMAGES), atol=1e-5)
    with pytest.raises(InputError, match=r"\.keras"):
        learner.save(tmp_path / "model.h5")


def test_an_export_of_a_model_around_a_learner_never_holds_its_images(tmp_path):
    learner, images = fitted(gps()), keras.Input(SHAPE)
    around = keras.Model(images, learner(images))
    for export in (around.export, lambda path: tf.saved_model.save(learner, path)):
        with pytest.raises(InputError, match="do not call track"):
            export(str(tmp_path / "refused"))
    with pytest.raises(InputError, match="takes no input_signature"):
        learner.export(tmp_path / "refused", input_signature=[tf.TensorSpec([1, *SHAPE])])
    archive = keras.export.ExportArchive()
    archive.add_endpoint("serve", around.call, [tf.TensorSpec([None, *SHAPE])])
    archive.write_out(str(tmp_path / "served"), verbose=False)
    stored = tf.train.load_checkpoint(str(tmp_path / "served/variables/variables"))
    assert tf.uint8 not in stored.get_variable_to_dtype_map().values()
    served = tf.saved_model.load(tmp_path / "served")
    np.testing.assert_allclose(served.serve(IMAGES * 1.0), learner(IMAGES), atol=1e-5)


def test_a_graph_of_ones_own_refuses_one_hot_labels():
    with pytest.raises(InputError, match="one integer label"):
        tf.function(gps().train_step, autograph=False)((IMAGES, np.eye(2)[LABELS]))


def test_many_learners_do_not_make_tensorflow_warn_of_retracing(caplog):
    for _ in range(6):
        learner = gps_keras.SCR(keras.layers.Flatten(), memory=gps_keras.ReservoirBuffer(2, SHAPE))
        learner.exemplar_features(np.arange(2))
    assert "retracing" not in caplog.text


def test_freezing_takes_effect_without_compiling_again():
    learner = fitted(compiled(small_gps(factor=1)))
    learner.encoder.trainable = False
    encoder, head = learner.encoder.get_weights(), learner.projection.get_weights()
    fitted(learner, [2, 3])
    assert all(map(np.array_equal, encoder, learner.encoder.get_weights()))
    assert not np.array_equal(head[0], learner.projection.get_weights()[0])
    anchored = with_head(baselines.EWC)
    anchored.encoder.trainable = False
    with pytest.raises(InputError, match="freezing"):
        fitted(anchored)


def test_a_nan_stops_fit_and_no_scores_come_of_it():
    learner = eager(with_head(), keras.optimizers.SGD(1e38))
    with pytest.raises(FloatingPointError, match="NaN"):
        fitted(learner, epochs=3)
    with pytest.raises(InputError, match="NaN"):
        learner(IMAGES)


def test_dropout_goes_on_after_loading_as_it_would_have(tmp_path):
    encoder = keras.Sequential([keras.Input(SHAPE), keras.layers.Dropout(0.5), small_encoder()])
    learner = fitted(eager(gps_keras.SCR(encoder, memory=gps_keras.ReservoirBuffer(9, SHAPE, 1))))
    learner.save(tmp_path / "model.keras")
    loaded = keras.saving.load_model(tmp_path / "model.keras")
    assert learner.train_on_batch(IMAGES, LABELS) == loaded.train_on_batch(IMAGES, LABELS)


def test_what_goes_wrong_unseen_gets_a_warning():
    with pytest.warns(UserWarning, match="no exemplar left"):
        fitted(eager(small_gps(budget=2, factor=1)), range(4))
    with pytest.warns(UserWarning, match="Nothing was learnt"):
        gps().fit(IMAGES, LABELS, verbose=0)
    with warnings.catch_warnings():
        warnings.simplefilter("error", UserWarning)
        learner = fitted(gps(), callbacks=[NCMCallback([(IMAGES, LABELS)] * 2)])
    with pytest.warns(UserWarning, match="NCMCallback"):
        fitted(learner, [2, 3], callbacks=[NCMCallback([(IMAGES, LABELS)] * 2)])


def test_where_reading_the_loss_would_wait_it_is_renewed_less_often(monkeypatch):
    histories, batches = [], []
    for interval in (1, 3):
        monkeypatch.setattr("gps_keras.core.stream_model.steps_between_reads", lambda n=interval: n)
        note = keras.callbacks.LambdaCallback(
            on_train_batch_end=lambda _, logs: batches.append(logs["loss"])
        )
        learner = compiled(small_gps_plus())
        histories.append(learner.fit(stream([0, 1] * 10), callbacks=[note], verbose=0).history)
    assert len(set(batches[:5])) == 5
    assert batches[5:] == [batches[0]] * 3 + [batches[3]] * 2
    assert histories[0] == histories[1] == {"loss": [batches[4]]}


def test_the_encoder_never_gets_one_image_alone(tmp_path):
    """oneDNN would take its reference convolution."""

    def refuse_one(images):
        with tf.control_dependencies([tf.debugging.assert_greater(tf.shape(images)[0], 1)]):
            return tf.identity(images)

    check = keras.layers.Lambda(refuse_one, output_shape=SHAPE)
    encoder = keras.Sequential([check, small_encoder()])
    learner = compiled(gps_keras.SCR(encoder, memory=gps_keras.ReservoirBuffer(1, SHAPE, 1)))
    learner.fit(stream([0] * 8), verbose=0)
    learner.export(tmp_path / "served")
    serve = tf.saved_model.load(tmp_path / "served").signatures["serving_default"]
    one = patterned([0])
    np.testing.assert_allclose(serve(images=one)["scores"], learner.predict_on_batch(one), 1e-5)
