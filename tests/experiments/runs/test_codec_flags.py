"""--codec, --replay and --enlarge, on built-in methods and on a plug-in's."""

import dataclasses

import keras
import numpy as np
import pytest

import gps_keras
from gps_keras import DCTCodec, GPSCodec, MeanCodec, MiddleCodec, ReservoirBuffer
from gps_keras.experiments.runs import training
from gps_keras.experiments.runs.config import RunConfig
from gps_keras.experiments.runs.plan import make_plan
from gps_keras.experiments.runs.run import run
from gps_keras.methods.building import as_built
from gps_keras.methods.table import BUILT_IN, METHODS, Method
from gps_keras.utils.hyperparameters import format_method_args
from tests.helpers import (
    QUICK,
    SHAPE,
    load_learner,
    patterned,
    refused,
    small_gps_plus,
    write_classes,
)

CODECS = {"gps": GPSCodec, "mean": MeanCodec, "middle": MiddleCodec, "dct": DCTCodec}


def plan_of(photos, **settings):
    return make_plan(RunConfig(str(photos), **settings))


@pytest.mark.slow
@pytest.mark.parametrize("codec", ["mean", "dct"])
@pytest.mark.parametrize("method", [name for name, x in BUILT_IN.items() if x.has_memory])
def test_every_replay_method_learns_with_another_codec(method, codec, photos, monkeypatch):
    monkeypatch.undo()
    arguments = format_method_args(QUICK.get(method, {}))
    plan = plan_of(
        photos, method=method, codec=codec, buffer=4, image_size=16, method_args=arguments
    )
    learner = training.build_learner(plan)
    memory, labels = learner.memory, np.array([0, 1] * 5)
    assert (type(memory.codec), memory.codec.factor) == (CODECS[codec], 2)
    assert 0.9 * 4 * 768 < memory.codes.numpy().nbytes <= 4 * 768
    learner.run_eagerly, before = True, learner.trainable_weights[-1].numpy()
    for seed in range(2):
        learner.train_on_batch(patterned(labels, 16, seed), labels)
    assert np.isfinite(learner(patterned([0]))).all()
    assert not np.array_equal(before, learner.trainable_weights[-1].numpy())


@pytest.mark.parametrize(
    ("settings", "recorded"),
    [
        ({}, ("gps", 2, "mosaics", "repeat")),
        ({"codec": "middle", "replay": "enlarged"}, ("middle", 2, "enlarged", "repeat")),
        ({"method": "er", "enlarge": "bilinear"}, (None, 1, None, None)),
        ({"method": "er", "codec": "mean", "factor": 4}, ("mean", 4, "mosaics", "repeat")),
        ({"method": "derpp+gps", "replay": "mosaics"}, ("gps", 2, "enlarged", "repeat")),
        ({"method": "gps_plus", "replay": "mosaics"}, ("dct", 2, None, None)),
        ({"method": "lwf", "codec": "mean"}, (None, 1, None, None)),
    ],
)
def test_a_run_records_the_storage_that_it_has_and_names_what_it_drops(settings, recorded, photos):
    plan = plan_of(photos, **settings)
    config, learner = plan.config, training.build_learner(plan)
    assert (config.codec, config.factor, config.replay, config.enlarge) == recorded
    dropped = [f"--{name}" for name, x in settings.items() if getattr(config, name) != x]
    assert [note.split()[0] for note in plan.notes] == dropped
    codec = learner.memory.codec
    assert (type(codec), codec.factor) == (CODECS[config.codec or "gps"], config.factor)
    assert not config.replay or (codec.replay, codec.enlarge) == recorded[2:]


def test_the_defaults_spelt_out_are_the_same_run_and_other_choices_are_not(photos):
    plain = plan_of(photos).identity
    assert plan_of(photos, codec="gps", replay="mosaics", enlarge="repeat").identity == plain
    assert not {"codec", "replay", "enlarge", "stream", "imbalance", "blur"} & set(plain)
    for name, value in {"codec": "mean", "replay": "enlarged", "enlarge": "bilinear"}.items():
        assert plan_of(photos, **{name: value}).identity == plain | {name: value}


def test_a_plug_in_gets_the_codec_or_is_told_why_not(photos, monkeypatch):
    def build(recipe):
        return small_gps_plus(recipe.image_shape, recipe.buffer)

    monkeypatch.setitem(METHODS, "own_gps", METHODS["gps"])
    monkeypatch.setitem(METHODS, "own_dct", Method(build, 4))

    def learner(method, **settings):
        return training.build_learner(plan_of(photos, method=method, **settings))

    codec = learner("own_gps", codec="mean", enlarge="bilinear").memory.codec
    assert (type(codec), codec.enlarge) == (MeanCodec, "bilinear")
    assert type(learner("own_dct").memory.codec) is DCTCodec
    with refused("--replay and --enlarge do not apply to a DCTCodec"):
        learner("own_dct", replay="enlarged")
    with refused(r"--codec=dct makes inputs of \(4, 4, 3\), but the method's own network takes"):
        learner("own_gps", codec="dct")


def test_a_continued_run_and_a_model_keep_the_codec(photos, tmp_path):
    first = RunConfig(str(photos), method="er", codec="mean", max_classes=2, tasks=1)
    run(first := dataclasses.replace(first, output_dir=str(tmp_path / "run")))
    assert type(load_learner(tmp_path / "run").memory.codec) is MeanCodec
    gps_keras.ImageClassifier.load(tmp_path / "run").save(tmp_path / "model")
    assert gps_keras.ImageClassifier.load(tmp_path / "model").settings["codec"] == "mean"
    later = {"continue_from": first.output_dir}
    plan = plan_of(new := write_classes(tmp_path / "new", {"f": 5}), **later, replay="mosaics")
    assert (plan.config.codec, plan.config.factor, plan.notes) == ("mean", 2, [])
    with refused("--codec=gps differs from the model in --continue_from, which has mean"):
        plan_of(new, **later, codec="gps")


def test_a_runs_flag_file_does_not_hand_its_own_codec_to_another_method(photos):
    names = {"--codec", "--replay", "--enlarge"}

    def listed(**settings):
        lines = plan_of(photos, **settings).config.as_flag_file().split()
        return [line for line in lines if line.partition("=")[0] in names]

    assert listed() == listed(method="gps_plus") == []
    assert listed(codec="mean") == ["--codec=mean"]


def test_the_results_have_the_storage_of_a_learner_that_went_its_own_way(photos):
    config = plan_of(photos, buffer=4, replay_batch_size=100).config
    codec = MeanCodec(SHAPE, enlarge="bilinear")
    for memory, recorded in [
        (ReservoirBuffer(4, codec=codec, fields={"x": ()}), ("mean", "enlarged", "bilinear")),
        (ReservoirBuffer(4, codec=DCTCodec(SHAPE)), ("dct", None, None)),
    ]:
        learner = gps_keras.SCR(memory=memory)
        learner.compile(keras.optimizers.SGD(config.learning_rate))
        with pytest.warns(UserWarning, match="is built with"):
            built = as_built(config, learner)
        assert (built.codec, built.replay, built.enlarge) == recorded


@pytest.mark.slow
@pytest.mark.parametrize("settings", [{"method": "derpp+gps"}, {"method": "gps_plus"}])
def test_a_model_takes_a_codec_and_grows(settings, tmp_path, monkeypatch):
    monkeypatch.undo()
    model = gps_keras.ImageClassifier(**settings, image_size=8, buffer=8, codec="middle")
    for label, name in enumerate("abc"):
        model.learn(patterned([label] * 12, seed=label), name)
    model.save(tmp_path / "model")
    loaded = gps_keras.ImageClassifier.load(tmp_path / "model")
    assert type(loaded.learner.memory.codec) is MiddleCodec
    assert list(loaded.predict(patterned([0]))[0].scores) == list("abc")
