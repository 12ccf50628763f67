"""The examples of docs/serving.md, run by the real clients on full-size photos."""

import json
import os
import re
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from PIL import Image
from sklearn.datasets import load_sample_images

from gps_keras import SCR, ImageClassifier, ReservoirBuffer, SLDAPlus
from gps_keras.data import read_image
from tests.helpers import compiled, small_backbone

pytestmark = pytest.mark.optimised_graphs

ROOT = Path(__file__).parents[2]
EXAMPLES = re.findall(r"```py\n(.*?)```", (ROOT / "docs/serving.md").read_text("utf-8"), re.S)
NAMES = [' "roof", \\left ', "café 猫", "007", "#=<b>\t"]
LEARNERS = {
    "patches": lambda: SLDAPlus("patches", (32, 32, 3), class_names=NAMES),
    "gps": lambda: SCR(memory=ReservoirBuffer(16, (32, 32, 3)), class_names=NAMES),
    "dinov2": lambda: SLDAPlus("dinov2_small", (70, 70, 3), class_names=NAMES),
}
EACH_PHOTO = """
import json, shutil, sys
labels = []
for file in sys.argv[2:]:
    shutil.copy(file, "photo.jpg")
    exec(sys.argv[1])
    labels.append(label)
print(json.dumps(labels))
"""


@pytest.fixture(scope="module")
def taught(request, tmp_path_factory):
    """A learner on crops from either half of two photos, new crops, and its labels for these."""
    folder, random = tmp_path_factory.mktemp("crops"), np.random.default_rng(0)
    photos, labels = load_sample_images().images, np.arange(48) % 4
    files = [folder / f"{n}.jpg" for n in range(len(labels))]
    for file, label in zip(files, labels, strict=True):
        top, left = random.integers(0, 80, 2)
        crop = photos[label // 2][top:, left + 300 * (label % 2) :][:340, :260]
        Image.fromarray(crop).resize((780, 1020)).save(file)
    learner = LEARNERS[request.param]()
    learner = learner if learner.frozen else compiled(learner)
    learner.run_eagerly = True
    side, bicubic = learner.image_shape[0], learner.enlarges_bicubically
    images = np.stack([read_image(file, side, bicubic) for file in files])
    learner.fit(images[:40], labels[:40], batch_size=20, shuffle=False, verbose=0)
    expected = [NAMES[n] for n in learner.predict(images[40:], verbose=0).argmax(1)]
    assert len(set(expected)) > 2
    return learner, files[40:], expected


@pytest.fixture(scope="module")
def mediapipe_offline():
    """Python with MediaPipe, which reports usage to its maker, in an empty network namespace."""
    python = ROOT / ".venv-mediapipe/bin/python"
    if not python.with_name("pip").exists():
        subprocess.run([sys.executable, "-m", "venv", "--clear", python.parents[1]], check=True)
    install = [python, "-m", "pip", "install", "--quiet", "--no-compile", "mediapipe>=1.5,<2"]
    subprocess.run(install, check=True)
    return ["unshare", "--net", *(["--map-root-user"] if os.geteuid() else []), python]


def labels_by(client, files, folder, python=(sys.executable,), side=32):
    [example] = [each for each in EXAMPLES if re.search(f"^(import|from) {client}", each, re.M)]
    environment = os.environ | {"ORT_DISABLE_TELEMETRY": "1"}
    command = [*python, "-c", EACH_PHOTO, example.replace("side = 32", f"side = {side}"), *files]
    return json.loads(
        subprocess.check_output(command, cwd=folder, env=environment).splitlines()[-1]
    )


@pytest.mark.parametrize(
    "taught",
    [
        "patches",
        pytest.param("gps", marks=pytest.mark.slow),
        pytest.param("dinov2", marks=pytest.mark.pretrained),
    ],
    indirect=True,
)
def test_onnxruntime_and_opencv(taught, tmp_path):
    learner, files, expected = taught
    learner.export(tmp_path / "model.onnx", format="onnx")
    assert labels_by("onnxruntime", files, tmp_path) == expected
    indices = labels_by("cv2", files, tmp_path, side=learner.image_shape[0])
    assert [NAMES[n] for n in indices] == expected


@pytest.mark.parametrize("taught", ["patches"], indirect=True)
def test_litert(taught, tmp_path):
    learner, files, expected = taught
    learner.export(tmp_path / "model.tflite", format="litert")
    assert labels_by("ai_edge_litert", files, tmp_path) == expected


@pytest.mark.slow
@pytest.mark.parametrize(
    ("taught", "quantize"), [("gps", None), ("patches", "int8")], indirect=["taught"]
)
def test_mediapipe(taught, quantize, mediapipe_offline, tmp_path):
    learner, files, expected = taught
    learner.export(tmp_path / "mediapipe.tflite", format="mediapipe", quantize=quantize)
    assert labels_by("mediapipe", files, tmp_path, mediapipe_offline) == expected


@pytest.fixture(scope="module")
def textures(tmp_path_factory):
    """A learner that tells three strengths of grain apart, and a cut-out from what it hides."""
    folder, random = tmp_path_factory.mktemp("textures"), np.random.default_rng(0)
    files, labels = [folder / f"{n}.png" for n in range(56)], np.arange(56) % 4
    for file, label in zip(files, labels, strict=True):
        side = random.choice([128, 1024])
        # Shrinking takes as much grain away as the photo is larger.
        grain = random.normal(0, 1, (side, side, 1)) * [5.0, 6.5, 8.5, 0][label] * side / 128
        pixels = np.dstack([(grain + 128).clip(0, 255)] * 3 + [np.full((side, side), 255)])
        if label == 3:
            pixels[..., 3] = random.integers(0, 30)
            pixels[..., :3] = random.normal(128, 6.5, (side, side, 1))
        Image.fromarray(pixels.round().astype(np.uint8)).save(file, compress_level=0)
    learner = SLDAPlus("patches", (32, 32, 3), class_names=NAMES)
    images = np.stack([read_image(file, 32) for file in files])
    learner.fit(images[:44], labels[:44], batch_size=44, shuffle=False, verbose=0)
    expected = [NAMES[n] for n in learner.predict(images[44:], verbose=0).argmax(1)]
    assert expected == NAMES * 3
    return learner, files[44:], expected


@pytest.mark.slow
def test_every_recipe_agrees_on_grain_and_cut_outs(textures, mediapipe_offline, tmp_path):
    learner, files, expected = textures
    for name in ("model.onnx", "model.tflite", "mediapipe.tflite"):
        format = {"model.onnx": "onnx", "model.tflite": "litert"}.get(name, "mediapipe")
        learner.export(tmp_path / name, format=format)
    assert labels_by("onnxruntime", files, tmp_path) == expected
    assert labels_by("ai_edge_litert", files, tmp_path) == expected
    assert [NAMES[n] for n in labels_by("cv2", files, tmp_path)] == expected
    assert labels_by("mediapipe", files, tmp_path, mediapipe_offline) == expected


@pytest.mark.slow
def test_the_recipes_enlarge_a_small_photo_as_a_pretrained_model_does(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("ORT_DISABLE_TELEMETRY", "1")
    small_backbone().save("net.keras")
    model = ImageClassifier("slda", "net.keras", encoder_scaling="0_1")
    photos = np.random.default_rng(0).integers(0, 256, (4, 9, 9, 3), np.uint8)
    model.learn(photos, list("aabb"))
    Image.fromarray(photos[0]).save("photo.jpg")
    for client, file, format in (
        ("onnxruntime", "model.onnx", "onnx"),
        ("ai_edge_litert", "model.tflite", "litert"),
    ):
        with pytest.warns(UserWarning, match="too few images"):
            model.export(file, format)
        exec(next(x for x in EXAMPLES if client in x), found := {})
        expected = read_image(Path("photo.jpg"), model.settings["image_size"], bicubic=True)
        np.testing.assert_array_equal(found["images"][0], expected)
