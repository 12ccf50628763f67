"""Calls the released names of `ImageClassifier` and `gps_keras.data`, and reads the exports."""

import json
import zipfile

import numpy as np
import pytest
import tensorflow as tf
from ai_edge_litert.interpreter import Interpreter

import gps_keras
import gps_keras.data
from tests.helpers import patterned
from tests.released.pins import Calls, holds, listed, uses

IMAGES = patterned([0, 1], seed=9)


@uses("data")
def test_data(files, reading):
    data = Calls("gps_keras.data", gps_keras.data)
    found = holds("ImageSet", data.load_dataset(str(files / "table.csv"), **reading))
    train, test = holds("Split", found.train), found.test
    assert (found.class_names, train.images.shape) == (("a", "b", "c"), (37, 8, 8, 3))
    split = data.Split(train.images, train.labels)
    assert data.ImageSet("mine", found.class_names, split, test, "", None, ()).train is split
    assert len(paths := data.find_images([files / "photos" / "test"])) == len(test.labels) == 19
    assert (test.images == data.read_image(paths[0], 8)).all((1, 2, 3)).any()
    assert data.default_data_dir().name == "gps_keras"


@uses("ImageClassifier", "figures")
def test_a_model_is_taught_corrected_and_stored(files, replaying, tmp_path):
    package, table = Calls("gps_keras", gps_keras), files / "table.csv"
    assert package.ImageClassifier(**replaying).classes == {}
    model = package.ImageClassifier("slda", "patches", 8, filters=4, shrinkage=1.0)
    calls = Calls("ImageClassifier", model)
    reading = {"label_column": "kind", "class_folders": "top"}
    reading |= {"group_folders": False, "skip_unreadable": True}
    lesson = holds("Lesson", calls.learn(table, **reading))
    assert (lesson.learned, lesson.skipped, lesson.relabelled) == (37, 0, 0)
    assert (lesson.suspects[0].label, lesson.suspects[0].likelier) == ("a", "b")
    answer = holds("Prediction", calls.predict(IMAGES)[1])
    assert (answer.label, answer.probability) == ("b", answer.probabilities["b"])
    assert holds("ImageClassifier", model).learner.class_names == ["a", "b", "c"]

    calls.save(tmp_path / "model", overwrite=True)
    calls.forget(classes=["c"], images=[lesson.suspects[0].path])
    assert holds("figures", calls.evaluate(table, **reading))["images"] == 13
    calls.rename("a", "z")
    assert model.classes == {"z": 12, "b": 12}
    stored = Calls("ImageClassifier", gps_keras.ImageClassifier).load(tmp_path / "model")
    with pytest.warns(UserWarning, match="disagree"):
        calls.merge(stored)
    assert model.classes == {"a": 13, "b": 12, "c": 12}


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize("method", [name for name in listed("methods") if name != "iid"])
def test_each_method_learns(method, files):
    """`iid` needs all its images at once, so only `main` takes it."""
    model = gps_keras.ImageClassifier(method, files / "encoder.keras", 8, encoder_scaling="0_1")
    model.learn(patterned([0, 1] * 10), ["a", "b"] * 10)
    assert list(model.predict(IMAGES)[0].probabilities) == ["a", "b"]


@uses("SavedModel")
def test_the_saved_model(files, finished):
    served = tf.saved_model.load(finished["output_dir"] / "saved_model")
    signatures, photo = holds("signatures", served.signatures), files / "photos/test/a/0.png"
    images = gps_keras.data.read_image(photo, 8)[None]
    of_pixels = holds("serving_default", signatures["serving_default"](images=images))
    of_bytes = signatures["serving_bytes"](image_bytes=tf.constant([photo.read_bytes()]))
    np.testing.assert_allclose(holds("serving_bytes", of_bytes)["scores"], of_pixels["scores"])
    names = holds("classes", signatures["classes"]())["class_names"]
    assert names.numpy().tolist() == [b"c", b"a", b"b"]


@uses("LiteRT")
def test_the_litert_model(taught, tmp_path):
    model, file = gps_keras.ImageClassifier.load(taught), tmp_path / "model.tflite"
    Calls("ImageClassifier", model).export(file, "litert", quantize="float16")
    outputs = holds("litert outputs", Interpreter(str(file)).get_signature_runner()(images=IMAGES))
    with zipfile.ZipFile(file) as archive:
        names = holds("classes.json", json.loads(archive.read("classes.json")))["class_names"]
    assert [names[label] for label in outputs["scores"].argmax(1)] == ["a", "b"]


@pytest.mark.slow
@uses("ONNX")
def test_the_onnx_model(taught, tmp_path, monkeypatch):
    monkeypatch.setenv("ORT_DISABLE_TELEMETRY", "1")
    import onnxruntime

    gps_keras.ImageClassifier.load(taught).export(tmp_path / "model.onnx", format="onnx")
    session = onnxruntime.InferenceSession(tmp_path / "model.onnx")
    keys = [output.name for output in session.get_outputs()]
    outputs = dict(zip(keys, session.run(keys, {"images": IMAGES}), strict=True))
    metadata = holds("onnx metadata", session.get_modelmeta().custom_metadata_map)
    names = json.loads(metadata["class_names"])
    assert [names[n] for n in holds("onnx outputs", outputs)["scores"].argmax(1)] == ["a", "b"]
