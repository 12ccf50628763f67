import json
import os
import re
import shutil
import subprocess
import sys
import zipfile
from pathlib import Path

import keras
import numpy as np
import pytest
import tensorflow as tf
from onnx import load as load_onnx

from gps_keras import SLDA, ImageClassifier, InputError, export
from gps_keras.exporters import litert, onnx, saved_model
from gps_keras.exporters.formats import FORMATS, Written
from tests.helpers import patterned

pytestmark = pytest.mark.optimised_graphs

RELEASED = Path(__file__).parents[1] / "released"
RUN = f"--model={RELEASED / 'format2/run'}"


@pytest.fixture(autouse=True)
def among_photos(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    shutil.unpack_archive(RELEASED / "format2/photos.zip", "photos")


@pytest.mark.parametrize(
    ("model", "format", "load"),
    [
        ("format1/run", "onnx", onnx.load),
        ("format1/run/model.keras", "saved_model", saved_model.load),
        ("format2/run", "litert", litert.load),
        ("format2/frozen", "mediapipe", litert.load),
    ],
)
def test_a_released_model_alone_is_enough(model, format, load, capsys):
    out = Path(f"new/out{FORMATS[format].suffix}")
    flags = [f"--model={RELEASED / model}", f"--format={format}", "--photos=photos/test"]
    assert export.main(["", *flags, str(out)]) == 0
    size, agreement = capsys.readouterr().out.splitlines()
    written = sum(x.stat().st_size for x in Path("new").rglob("*.*") if x.suffix != ".json")
    assert float(re.fullmatch(f"Wrote {out}: (.*) MB.", size)[1]) == round(written / 1e6, 3)
    assert agreement == "It gives the model's label on 24 of 24 photos."
    names, answer = load(out)
    assert sorted(names) == list("abcd")
    if "/run" in model:
        stored = np.load(RELEASED / model.split("/")[0] / "expected.npz")
        np.testing.assert_allclose(answer(stored["images"])["scores"], stored["scores"], atol=0.02)


def test_a_taught_model_exports_with_its_doubt_and_disagreements_count(capsys, monkeypatch):
    model = ImageClassifier("slda", "patches", image_size=8, filters=2)
    model.learn(list(patterned([0, 1, 2, 3])), list("abcd"))
    model.save("few")
    labels = [each.label for each in model.predict(sorted(Path("photos/test").glob("*/*")))]
    arguments = ["", "--model=few", "--format=litert", "--photos=photos/test", "few.tflite"]
    assert export.main(arguments) == 0
    out, err = capsys.readouterr()
    assert "on 24 of 24 photos" in out
    assert "Note: There are too few images" in err

    def always_a(*_):
        return Written(lambda images: {"probabilities": np.eye(4)[[0] * len(images)]}, 8)

    monkeypatch.setattr("gps_keras.classifier.image_classifier.export", always_a)
    assert export.main(arguments) == 0
    assert 0 < labels.count("a") < 24
    assert f"on {labels.count('a')} of 24 photos" in capsys.readouterr().out


def test_an_unreadable_photo_is_named_before_anything_is_written(capsys):
    Path("photos/broken.png").write_text("no")
    assert export.main(["", RUN, "--format=litert", "--photos=photos", "out"]) == 2
    assert "broken.png" in capsys.readouterr().err
    assert not Path("out").exists()


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ([RUN, "out"], "--format=saved_model|litert|mediapipe|onnx"),
        ([RUN, "--format=onnx", "--quantize=int8", "out"], "Leave it out for onnx"),
        ([RUN, "--format=saved_model", "photos"], "photos exists"),
        ([RUN, "--format=litert", "--photos=gone", "out"], "Cannot find gone"),
        (["--model=gone", "--format=litert", "out"], "gone does not exist"),
    ],
)
def test_bad_input_is_refused_before_tensorflow_starts(arguments, message):
    command = [sys.executable, "-X", "importtime", "-m", "gps_keras.export", *arguments]
    environment = os.environ | {"PYTHONPATH": str(RELEASED.parents[1])}
    done = subprocess.run(command, capture_output=True, text=True, env=environment)
    assert (done.returncode, message in done.stderr) == (2, True)
    assert "tensorflow.python" not in done.stderr


@pytest.mark.filterwarnings("ignore:.*has no learnt.npz")
def test_a_learner_of_oblong_images_exports_but_reads_no_photo(capsys):
    learner = SLDA(keras.layers.Flatten(), (4, 8, 3), max_classes=2)
    learner.fit(patterned([0, 1] * 6)[:, :4], np.array([0, 1] * 6), verbose=0)
    learner.save("oblong.keras")
    arguments = ["", "--model=oblong.keras", "--format=litert", "out.tflite"]
    assert export.main([*arguments, "--photos=photos"]) == 2
    assert "square RGB images" in capsys.readouterr().err
    assert export.main(arguments) == 0
    scores = litert.load(Path("out.tflite"))[1](patterned([1, 0], seed=5)[:, :4])["scores"]
    assert scores.argmax(1).tolist() == [1, 0]
    with pytest.raises(InputError, match="square RGB images"):
        ImageClassifier.load("oblong.keras").save("model")


@pytest.mark.slow
def test_each_export_names_the_revision():
    model = ImageClassifier("slda", "patches", image_size=8, filters=2)
    model.learn(list(patterned([0, 1] * 10)), [0, 1] * 10)
    for format in FORMATS:
        model.export(format + FORMATS[format].suffix, format)
    found = [
        tf.saved_model.load("saved_model").signatures["classes"]()["revision"].numpy().decode(),
        {x.key: x.value for x in load_onnx("onnx.onnx").metadata_props}["revision"],
    ]
    for name in ("litert.tflite", "mediapipe.tflite"):
        found.append(json.loads(zipfile.ZipFile(name).read("classes.json"))["revision"])
    model.save("stored")
    assert set(found) == {ImageClassifier.load("stored").revision}
