"""The two named backbones, with their real weights, on real images."""

import os
import subprocess
import sys

import numpy as np
import pytest
import tensorflow as tf
from PIL import Image
from sklearn.datasets import load_sample_images

from gps_keras.experiments.runs.config import RunConfig
from gps_keras.experiments.runs.run import run

pytestmark = [pytest.mark.pretrained, pytest.mark.optimised_graphs]


@pytest.mark.parametrize(("encoder", "size"), [("dinov2_small", 70), ("resnet18_imagenet", 96)])
def test_it_learns_digits_and_then_photos_with_no_network(encoder, size, tmp_path):
    first = RunConfig(
        method="slda_plus",
        encoder=encoder,
        image_size=size,
        max_classes=4,
        max_per_class=20,
        tasks=1,
        output_dir=str(tmp_path / "digits"),
    )
    results = run(first)
    assert results["average_end_accuracy"] > 0.93
    assert len(results["encoder"]["revision"]) == 40
    served = sum(file.stat().st_size for file in tmp_path.glob("digits/saved_model/variables/*"))
    assert 0.9 < served / results["state_bytes"]["weights"] < 1.1

    # Crops of the two photos that scikit-learn ships.
    for name, photo in zip(("temple", "flower"), load_sample_images().images, strict=True):
        (tmp_path / "photos" / name).mkdir(parents=True)
        for n in range(10):
            crop = photo[20 * n :, 30 * n :][:200, :300]
            Image.fromarray(crop).save(tmp_path / "photos" / name / f"{n}.png")
    serve = tf.saved_model.load(tmp_path / "digits/saved_model").signatures["serving_default"]
    assert not np.any(serve(images=crop[None])["known"])
    command = [sys.executable, "-m", "gps_keras.main", "--dataset=photos", "--continue_from=digits"]
    offline = os.environ | {"HF_HUB_OFFLINE": "1", "HF_HUB_CACHE": str(tmp_path / "empty")}
    subprocess.run([*command, "--output_dir=later"], cwd=tmp_path, env=offline, check=True)
    serve = tf.saved_model.load(tmp_path / "later/saved_model").signatures["serving_default"]
    assert serve(images=crop[None])["label"] == b"flower"
