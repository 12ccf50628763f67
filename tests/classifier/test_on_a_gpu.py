"""Models on a machine with stand-ins for its cards."""

import json
import os
import subprocess
import sys
from pathlib import Path
from unittest import mock

import pytest
from PIL import Image

from gps_keras import ImageClassifier
from gps_keras.classifier import cluster, encoder, learners
from gps_keras.classifier.manifest import state_in
from gps_keras.classifier.photos import Decoder
from gps_keras.utils.notes import with_notes
from tests import cards
from tests.classifier.pets import model_in, picture

RELEASED = Path(__file__).parents[1] / "released/format3/frozen_model"


def small(**settings):
    return ImageClassifier(encoder="patches", image_size=16, filters=3, **settings)


def test_a_gpu_makes_the_folder_that_a_cpu_makes(blank, monkeypatch, tmp_path):
    blank().save(tmp_path / "cpu")
    monkeypatch.setattr(encoder, "_OPENED", {})
    with monkeypatch.context() as patch:
        cards.install_all(patch, tmp_path)
        (model := small()).save(tmp_path / "gpu")
        own = model_in(model).encoder
        with mock.patch.object(own, "learner") as in_keras:
            own.features(picture("cat", 0)[None])
        assert in_keras.called
    ours, theirs = (json.loads((tmp_path / x / "model.json").read_text()) for x in ("gpu", "cpu"))
    assert ours["files"]["encoder.tflite"]["bytes"] > 0
    assert state_in(ours) == state_in(theirs)
    encoder._OPENED.clear()
    assert not model_in(ImageClassifier.load(tmp_path / "gpu")).encoder.learner().jit_compile


@pytest.mark.parametrize("listed", [None, "", "-1"])
def test_predict_starts_no_tensorflow_for_a_card_that_it_cannot_use(listed, monkeypatch, tmp_path):
    cards.install_driver(monkeypatch, tmp_path)
    if listed is not None:
        monkeypatch.setenv("CUDA_VISIBLE_DEVICES", listed)
    Image.fromarray(picture("cat", 0)).save(tmp_path / "cat.png")
    script = f"""
import sys
from gps_keras import predict
from gps_keras.utils import gpus
gpus._has_cuda_libraries = lambda: {listed is not None}
assert predict.main(["", "--model={RELEASED}", "{tmp_path / "cat.png"}"]) == 0
assert "tensorflow" not in sys.modules
"""
    subprocess.run([sys.executable, "-c", script], check=True)


def test_a_worker_on_a_gpu_outlives_its_task_and_shares_the_card(blank, monkeypatch):
    model, ray = model_in(blank()), mock.Mock()
    ray.cluster_resources.return_value = {"CPU": 4, "GPU": 1}
    ray.get.return_value = model.encoder.facts, model.encoder.files()
    monkeypatch.setattr(cluster, "ray", ray)
    monkeypatch.setattr(cluster, "_encoders", {})
    list(cluster._photos(decoder := Decoder.of(model, model.inputs), []))
    assert ray.remote.call_args.kwargs.items() >= {"num_gpus": 1, "max_calls": 0}.items()
    with mock.patch.dict(os.environ):
        os.environ.pop("TF_FORCE_GPU_ALLOW_GROWTH", None)
        cluster._read_on_worker(decoder, [b"encoder"], [])
        assert os.environ["TF_FORCE_GPU_ALLOW_GROWTH"] == "true"


@pytest.mark.parametrize(("capability", "warnings"), [((7, 5), 1), ((8, 0), 0)])
def test_bfloat16_on_an_older_card_gets_a_warning(capability, warnings, monkeypatch):
    cards.show_to_tensorflow(monkeypatch, capability=capability)
    monkeypatch.setattr(learners, "new_learner", mock.Mock())
    monkeypatch.setattr(learners, "_model_of", mock.Mock())
    _, notes = with_notes(lambda: small(precision="mixed_bfloat16"))
    assert sum("cannot compute in bfloat16" in each for each in notes) == warnings
