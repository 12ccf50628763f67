"""KerasHub's presets, as tiny networks in folders. They need the extra, but download nothing."""

import json
import os
import subprocess
import sys

import keras
import numpy as np
import pytest

from gps_keras import ImageClassifier, load_backbone
from gps_keras.classifier.manifest import manifest, state_in

pytestmark = pytest.mark.pretrained


@pytest.fixture
def models():
    import keras_hub

    return keras_hub.models


@pytest.fixture
def tuned(models, tmp_path):
    sizes = {"num_layers": 1, "hidden_dim": 8, "num_heads": 1, "intermediate_dim": 8}
    models.DINOV2Backbone(14, **sizes, image_shape=(140, 140, 3)).save_to_preset(tmp_path / "tuned")
    return str(tmp_path / "tuned")


def test_dinov2_under_any_name_takes_the_nearest_size(tuned):
    assert load_backbone(tuned, (100, 100, 3), "imagenet").side == 98


def test_trained_position_embeddings_survive_saving(tuned, tmp_path):
    images = keras.Input((70, 70, 3))
    model = keras.Model(images, load_backbone(tuned, (70, 70, 3), "imagenet")(images))
    for weight in model.trainable_weights:
        weight.assign(weight + np.random.default_rng(0).normal(0, 0.1, weight.shape))
    model.save(tmp_path / "model.keras")
    loaded = keras.saving.load_model(tmp_path / "model.keras")
    for ours, theirs in zip(loaded.get_weights(), model.get_weights(), strict=True):
        np.testing.assert_array_equal(ours, theirs)


def test_a_vit_gives_its_own_scaling_and_says_that_it_keeps_its_size(models, tmp_path):
    models.ViTBackbone((32, 32, 3), 16, 1, 1, 8, 8).save_to_preset(tmp_path)
    scaling = {"image_mean": [0.5, 0.5, 0.25], "image_std": [0.5, 0.25, 0.25]}
    (tmp_path / "preprocessor_config.json").write_text(json.dumps(scaling))
    with pytest.warns(UserWarning, match="takes 32 px only, so images of 64 px"):
        backbone = load_backbone(tmp_path, (64, 64, 3))
    np.testing.assert_allclose([backbone.scale, backbone.offset], [[2, 4, 4], [-1, -2, -1]])


def test_a_preset_on_hugging_face_has_its_revision_in_the_config():
    origin = load_backbone("hf://timm/resnet18.a1_in1k", (70, 70, 3)).get_config()["origin"]
    assert len(origin["revision"]) == 40


def in_a_new_process(code, **variables):
    command = [sys.executable, "-c", code]
    return subprocess.run(command, env=os.environ | variables, capture_output=True, text=True)


def test_a_preset_on_hugging_face_gives_its_size_and_a_missing_file_is_none(tmp_path):
    root, revision = tmp_path / "models--a--b", "0" * 40
    for name, text in {
        "refs/main": revision,
        f"snapshots/{revision}/config.json": '{"image_size": 384}',
    }.items():
        (root / name).parent.mkdir(parents=True)
        (root / name).write_text(text)
    code = """
from gps_keras.encoders.names import default_image_size, preset_file
print(default_image_size("hf://a/b"), preset_file("hf://a/b", "other.json"))
from gps_keras import load_backbone
load_backbone("hf://a/unfetched")
"""
    done = in_a_new_process(code, HF_HUB_CACHE=str(tmp_path), HF_HUB_OFFLINE="1")
    assert done.stdout.split() == ["384", "None"]
    assert "InputError: Cannot load encoder=hf://a/unfetched: it cannot be fetched" in done.stderr


def test_a_preset_gives_the_same_model_files_each_time(tuned, tmp_path):
    for name in "xy":
        ImageClassifier("slda", tuned, 70, encoder_scaling="imagenet").save(tmp_path / name)
    # The state has every file's checksum but that of the history, which holds the time.
    assert state_in(manifest(tmp_path / "x")) == state_in(manifest(tmp_path / "y"))
