import dataclasses

import keras
import numpy as np
import pytest
import tensorflow as tf

import gps_keras
from gps_keras.experiments.runs import training
from gps_keras.experiments.runs.config import RunConfig
from gps_keras.experiments.runs.plan import make_plan
from gps_keras.experiments.runs.run import run
from gps_keras.exporters import litert
from gps_keras.utils import system
from gps_keras.utils.tensors import dtype_policy
from tests import cards
from tests.classifier.pets import model_in
from tests.helpers import patterned, refused, small_backbone, small_gps, write_classes


@pytest.mark.parametrize("precision", ["mixed_float16", "mixed_bfloat16"])
def test_a_mixed_step_is_close_to_the_float32_one(precision, photos):
    """MIR's trial step would go astray if it used the gradient of the scaled loss."""
    steps, labels = [], np.array([0, 1, 2, 3, 0, 1])
    for each in ("float32", precision):
        config = RunConfig(str(photos), method="mir", replay_batch_size=2, precision=each)
        learner = training.build_learner(make_plan(config))
        learner.run_eagerly = True
        learner.memory.add(patterned(labels[:5], seed=1), labels[:5])
        before = learner.head.kernel.numpy()
        learner.train_on_batch(patterned(labels), labels)
        steps.append(learner.head.kernel.numpy() - before)
    assert learner.encoder.layers[0].compute_dtype == precision.removeprefix("mixed_")
    assert 0 < np.linalg.norm(steps[1] - steps[0]) < 0.05 * np.linalg.norm(steps[0])
    assert keras.config.dtype_policy().name == "float32"


def test_a_mixed_run_continues_in_its_precision(photos, tmp_path):
    first = RunConfig(
        str(photos), tasks=1, precision="mixed_float16", output_dir=str(tmp_path / "run")
    )
    assert run(first)["average_end_accuracy"] > 0.5
    later = RunConfig(
        str(write_classes(tmp_path / "more", {"z": 7})), continue_from=str(tmp_path / "run")
    )
    learner = training.build_learner(make_plan(later))
    assert isinstance(learner.optimizer.inner_optimizer, keras.optimizers.SGD)
    assert learner.optimizer.iterations.numpy() > 0
    with refused("Leave --precision out"):
        make_plan(dataclasses.replace(later, precision="float32"))


def test_the_resnet_trains_in_16_bits_and_infers_in_32():
    images = tf.constant(patterned([0, 1, 2]) / 255, tf.float32)
    exact = gps_keras.reduced_resnet18((8, 8, 3), stages=True)
    with dtype_policy("mixed_bfloat16"):
        mixed = gps_keras.reduced_resnet18((8, 8, 3), stages=True)
    np.testing.assert_array_equal(mixed(images)[-1], exact(images)[-1])
    assert mixed(images, training=True)[-1].dtype == tf.bfloat16


@pytest.mark.parametrize(
    ("machine", "features", "onednn", "has", "convolves"),
    [
        ("x86_64", "flags : avx2 avx512f avx512_vnni", "1", False, False),
        ("x86_64", "flags : avx512f avx512_bf16 fsrm", "1", True, True),
        ("x86_64", "flags : avx512f amx_bf16", "0", True, False),
        ("aarch64", "Features : asimd svebf16 i8mm bf16", "1", True, False),
        ("aarch64", "Features : asimd asimdhp", "1", False, False),
        ("x86_64", None, "1", False, False),
    ],
)
def test_bfloat16_is_read_from_the_processors_flags(
    machine, features, onednn, has, convolves, tmp_path, monkeypatch
):
    if features:
        (tmp_path / "cpuinfo").write_text(f"processor : 0\n{features}\n")
    monkeypatch.setattr(system, "_CPU_INFO", tmp_path / "cpuinfo")
    monkeypatch.setattr(system, "has_bfloat16", system.has_bfloat16.__wrapped__)
    monkeypatch.setattr("sys.platform", "linux")
    monkeypatch.setattr("platform.machine", lambda: machine)
    monkeypatch.setenv("TF_ENABLE_ONEDNN_OPTS", onednn)
    assert (system.has_bfloat16(), system.convolves_in_bfloat16()) == (has, convolves)


@pytest.fixture
def wide(tmp_path):
    """LiteRT quantises only large weights."""
    small_backbone(head=[keras.layers.Dense(128, activation="tanh"), keras.layers.Dense(64)]).save(
        file := tmp_path / "wide.keras"
    )
    return {"method": "slda", "encoder": str(file), "encoder_scaling": "0_1"}


@pytest.mark.parametrize("precision", ["mixed_bfloat16", "int8"])
def test_a_frozen_encoder_computes_in_its_precision_after_loading_too(precision, wide, tmp_path):
    labels = np.arange(40) % 4
    images, features = patterned(labels, 16), []
    for each in ("float32", precision):
        model = gps_keras.ImageClassifier(**wide, precision=each)
        model.learn(images, labels)
        model.save(tmp_path / each)
        model = gps_keras.ImageClassifier.load(tmp_path / each)
        features.append(model_in(model).features(images))
    assert 1e-4 < np.linalg.norm(features[1] - features[0]) / np.linalg.norm(features[0]) < 0.05
    np.testing.assert_allclose(model.learner.features_on_batch(images), features[1], atol=1e-5)
    assert {weight.dtype for weight in model.learner.encoder.weights} == {"float32"}
    if precision == "int8":
        model.export(file := tmp_path / "model.tflite", "litert", "int8")
        exported = litert.load(file)[1](images)["scores"]
        expected = model_in(model).classifier.answer(model_in(model).features(images))["scores"]
        np.testing.assert_allclose(exported, expected, atol=1e-3 * np.abs(expected).max())


def test_a_frozen_run_takes_int8(wide, photos, tmp_path, capsys):
    config = RunConfig(str(photos), precision="int8", output_dir=str(tmp_path / "run"), **wide)
    assert run(config)["average_end_accuracy"] > 0.9
    assert "The encoder is read at these layers: conv2d" in capsys.readouterr().out
    assert gps_keras.ImageClassifier.load(tmp_path / "run").learner.precision == "int8"


@pytest.mark.parametrize("has_it", [False, True])
def test_the_plan_says_where_bfloat16_is_slower(has_it, photos, monkeypatch):
    monkeypatch.setattr(training, "convolves_in_bfloat16", lambda: has_it)
    monkeypatch.setattr(training, "has_gpu", lambda: False)
    plan = make_plan(RunConfig(str(photos), precision="mixed_bfloat16"))
    assert ("slower" in " ".join(training._remarks(plan, small_gps()))) != has_it


@pytest.mark.parametrize(("capability", "remarks"), [((7, 5), 1), ((8, 6), 0)])
def test_the_plan_says_that_a_card_has_no_bfloat16(capability, remarks, photos, monkeypatch):
    cards.show_to_tensorflow(monkeypatch, capability=capability)
    plan = make_plan(RunConfig(str(photos), precision="mixed_bfloat16"))
    assert sum("This GPU cannot" in x for x in training._remarks(plan, small_gps())) == remarks


def test_the_plan_says_that_a_card_goes_unused(photos, monkeypatch, tmp_path):
    cards.install_driver(monkeypatch, tmp_path)
    cards.install_libraries(monkeypatch, ())
    monkeypatch.setattr(training, "has_gpu", lambda: False)
    assert "[gpu]" in " ".join(training._remarks(make_plan(RunConfig(str(photos))), small_gps()))
