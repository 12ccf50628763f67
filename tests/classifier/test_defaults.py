"""No default gives a wrong result."""

import dataclasses
import json

import keras
import numpy as np
import pytest
from PIL import Image

import gps_keras
from gps_keras import ImageClassifier, InputError
from gps_keras.experiments.runs import plan
from gps_keras.experiments.runs.config import RunConfig
from gps_keras.storage import run_folder
from tests.classifier.pets import write

pytestmark = pytest.mark.filterwarnings("ignore")
SHAPE = (16, 16, 3)


def test_left_is_told_from_right_unless_mirror_images_are_asked_for(blank):
    images = np.random.default_rng(0).integers(0, 90, (24, *SHAPE), np.uint8)
    images[::2, :, :5] += 150
    images[1::2, :, -5:] += 150
    (model := blank()).learn(images[:12], ["left", "right"] * 6)
    assert [x.label for x in model.predict(images[12:])] == ["left", "right"] * 6
    asked = ImageClassifier(encoder="patches", image_size=16, filters=3, mirror=True)
    np.testing.assert_allclose(*asked.features([images[0], images[0, :, ::-1]]), atol=1e-4)


def test_our_learners_mirror_when_asked_and_the_papers_always():
    encoder = keras.Sequential([keras.layers.Conv2D(2, 1)])
    memory = gps_keras.BalancedBuffer(2, codec=gps_keras.DCTCodec(SHAPE), max_classes=2)
    plus = gps_keras.GPSPlus(encoder, memory=memory)
    assert (plus.flip, plus.augment.flip) == (False, False)
    # Earlier releases stored no `flip` where it was on.
    config = {name: value for name, value in plus.get_config().items() if name != "flip"}
    assert gps_keras.GPSPlus.from_config(config).augment.flip
    assert gps_keras.SCR(
        keras.layers.Flatten(), memory=gps_keras.ReservoirBuffer(2, SHAPE)
    ).augment.flip


@pytest.mark.parametrize(
    "own", [{"method": "gps_plus"}, {"method": "slda", "encoder": "patches"}], ids=str
)
def test_a_run_mirrors_on_a_named_set_or_as_it_began(own, tmp_path, monkeypatch):
    photos, place = str(write(tmp_path / "photos")), tmp_path / "run"
    config = RunConfig(photos, data_dir=str(tmp_path), output_dir=str(place), **own)
    assert plan.make_plan(config).config.flip is False
    assert plan.make_plan(dataclasses.replace(config, flip=True)).config.flip
    with monkeypatch.context() as patch:
        load = plan.load_data
        patch.setattr(
            plan, "load_data", lambda *x, **y: dataclasses.replace(load(*x, **y), paper_tasks=1)
        )
        assert plan.make_plan(config).config.flip
    place.mkdir()
    (place / run_folder.CHECKPOINT).touch()
    (place / run_folder.IDENTITY).write_text(json.dumps({"format_version": 3}))
    assert plan.make_plan(config).config.flip


@pytest.mark.parametrize(
    "first",
    [
        lambda: [keras.layers.Rescaling(1 / 255)],
        lambda: [keras.layers.Rescaling(1 / 127.5, -1)],
        lambda: [keras.layers.RandomFlip(), keras.Sequential([keras.layers.Rescaling(1 / 255)])],
        lambda: [
            keras.layers.Pipeline([keras.layers.Resizing(8, 8), keras.layers.Rescaling(1 / 255)])
        ],
        lambda: [keras.layers.Normalization(mean=120, variance=3600)],
    ],
    ids=range(5),
)
def test_an_encoder_that_would_see_black_is_refused_and_a_stored_one_opens(first):
    def encoder(*before):
        return keras.Sequential([keras.Input(SHAPE), *before, *first(), keras.layers.Flatten()])

    memory = gps_keras.ReservoirBuffer(2, SHAPE)
    for make in (lambda x: gps_keras.SLDA(x, SHAPE), lambda x: gps_keras.SCR(x, memory=memory)):
        with pytest.raises(InputError, match=r"Rescaling\(255\)"):
            make(encoder())
    config = gps_keras.SCR(encoder(keras.layers.Rescaling(255)), memory=memory).get_config()
    config["encoder"] = keras.saving.serialize_keras_object(encoder())
    assert gps_keras.SCR.from_config(config).encoder.input_shape[1:] == SHAPE


@pytest.mark.slow
def test_a_run_knows_near_copies_of_what_it_has_learnt(tmp_path):
    from gps_keras import main

    for number in range(24):
        coarse = np.random.default_rng(number).integers(0, 256, (8, 8, 3), np.uint8)
        image = Image.fromarray(coarse).resize((128, 128), Image.BICUBIC)
        for folder, name in (("photos", f"{number}.png"), ("copies", f"{number}.jpg")):
            (place := tmp_path / folder / "ab"[number % 2]).mkdir(parents=True, exist_ok=True)
            image.save(place / name)
    flags = [
        "--method=slda",
        "--encoder=patches",
        "--method_args=filters=3",
        f"--data_dir={tmp_path}",
    ]
    assert (
        main.main(["", f"--dataset={tmp_path}/photos", f"--output_dir={tmp_path}/run", *flags]) == 0
    )
    held_out = run_folder.read_results(tmp_path / "run")["test_images"]
    assert (
        ImageClassifier.load(tmp_path / "run").evaluate(tmp_path / "copies")["images"] == held_out
    )


def test_a_stock_network_is_not_frozen_without_its_preprocessing():
    network = keras.applications.MobileNet((32, 32, 3), 0.25, include_top=False, weights=None)
    for encoder in (network, keras.Sequential([network, keras.layers.Flatten()])):
        with pytest.raises(InputError, match="25_32 was not trained on values"):
            gps_keras.SLDA(encoder, (32, 32, 3))
    assert gps_keras.SLDA(keras.Sequential([keras.layers.Rescaling(2, -1), network]), (32, 32, 3))
