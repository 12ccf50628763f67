import io

import numpy as np
import pytest
from PIL import Image, ImageOps

from gps_keras.data.near_copies import SKETCH_BYTES, near_copy_groups, sketch
from gps_keras.experiments.runs.config import RunConfig
from gps_keras.experiments.runs.tasks import make_tasks
from tests.data.miniatures import WNIDS, load, noise, notes, save, write_tiny_imagenet


def scene(seed):
    blocks = np.random.default_rng(seed).integers(0, 256, (7, 9, 3), np.uint8)
    return Image.fromarray(blocks).resize((120, 90), Image.Resampling.BICUBIC)


def retakes(image):
    """The image, a smaller copy, a recompressed one, and a brighter frame from a moved camera."""
    image.save(packed := io.BytesIO(), "JPEG", quality=40)
    moved = image.crop((1, 1, 120, 90)).point(lambda value: min(255, value + 6))
    return [image, image.resize((50, 40)), Image.open(packed), moved]


def groups_of(images, families=None):
    sketches = np.frombuffer(b"".join(map(sketch, images)), np.uint8).reshape(-1, SKETCH_BYTES)
    return near_copy_groups(sketches, np.array(families or [0] * len(images), np.uint64))


def partition(labels):
    return {tuple(np.flatnonzero(np.array(labels) == label)) for label in labels}


def test_retakes_of_a_scene_are_one_group():
    found = groups_of([each for seed in range(150) for each in retakes(scene(seed))])
    assert partition(found) == partition(np.arange(600) // 4)


def test_a_mirrored_retake_joins_its_scene():
    pairs = [(scene(seed), ImageOps.mirror(retakes(scene(seed))[seed % 4])) for seed in range(100)]
    found = groups_of([each for pair in pairs for each in pair])
    assert partition(found) == partition(np.arange(200) // 2)


def test_families_and_near_copies_chain():
    images = [scene(0), scene(1), retakes(scene(1))[1], scene(2), scene(3), scene(4)]
    assert partition(groups_of(images, [7, 7, 2**63, 2**63, 0, 0])) == {(0, 1, 2, 3), (4,), (5,)}
    assert groups_of([]).shape == (0,)


def test_plain_images_and_other_colours_are_not_copies():
    plain = [Image.new("RGB", (40, 40), (200, shade, 60)) for shade in range(30)]
    grey = scene(0).convert("L")
    dark = grey.point(lambda value: value // 2)
    tinted = [Image.merge("RGB", bands) for bands in ((grey, grey, dark), (dark, grey, grey))]
    ramps = [Image.linear_gradient("L").rotate(90 * turn) for turn in range(4)]
    assert len(set(groups_of(plain + tinted + ramps))) == 36


def test_the_sketch_that_models_store_stays_the_same():
    ramp = np.arange(32 * 32 * 3).reshape(32, 32, 3) ** 2 // 1000 % 251
    assert sketch(Image.fromarray(ramp.astype(np.uint8))).hex() == (
        "70487056ed6c6ac218b3f59bab4e0fbb2e762868a1b2bbbf7ab25b3773747624"
        "2acc934208613f78cfccf8ba9fd373a32e006c08e346ce6eeabd189c73747624"
    )


def write_shots(root, name_of, frames=retakes):
    """Returns each file's shot."""
    shots = {}
    for shot in range(20):
        for frame, image in enumerate(frames(scene(shot))):
            file = root / "ab"[shot % 2] / name_of(shot // 2, frame)
            shots[str(save(file, np.asarray(image.convert("RGB"))))] = shot
    return shots


def unlike(image):
    return [image.rotate(90 * turn) for turn in range(4)]


@pytest.mark.parametrize(
    ("name_of", "frames", "options"),
    [
        ("{}_{}.png".format, retakes, {}),
        ("{}_png.rf.{:032x}.png".format, unlike, {}),
        ("clip{}/{}.png".format, unlike, {"group_folders": True}),
        ("images/clip{}/{}.png".format, unlike, {"group_folders": True}),
        (lambda n, k: f"{n}_png.rf.{k:032x}{f'_png.rf.{n:032x}' * (k % 2)}.png", unlike, {}),
        ("clip{}_frame{:04}.png".format, unlike, {}),
        ("IMG_{}_BURST{:03}.png".format, unlike, {}),
        (lambda n, k: f"{n}{('', '_flip', ' - Copy', '-rot90_crop_2')[k]}.png", unlike, {}),
    ],
    ids=["pixels", "roboflow", "folders", "wrapped", "exported twice", "frames", "burst", "edits"],
)
def test_a_shot_stays_on_one_side_of_every_split(tmp_path, name_of, frames, options):
    shots = write_shots(tmp_path, name_of, frames)
    found = load(tmp_path, **options)
    assert np.bincount([shots[file] for file in found.test.origins]).tolist().count(4) == 4
    assert (len(found.test.labels), found.regrouped) == (16, True)
    assert "80 images in 20 groups" in notes(found)
    assert "flatters" not in notes(found)
    (task,), _ = make_tasks(found, RunConfig(holdout=0.25, tasks=1), [])
    train, test = (set(found.train.groups[x.rows]) for x in (task.train, task.test))
    assert (len(train), len(test), train & test) == (12, 4, set())

    before = load(tmp_path, released_split=True, **options)
    assert (before.train.groups, before.fingerprint == found.fingerprint) == (None, False)
    assert "with a near-copy in training" in notes(before)


def test_folders_are_kept_together_under_a_table_too(tmp_path):
    shots = write_shots(tmp_path, "clip{}/left/{}.png".format, unlike)
    lines = [f"{file},{'xy'[shot % 2]}" for file, shot in shots.items()]
    (tmp_path / "labels.csv").write_text("\n".join(["file,label", *lines]))
    found = load(tmp_path / "labels.csv", group_folders=True)
    assert np.bincount([shots[file] for file in found.test.origins]).tolist().count(4) == 4


def test_names_and_folders_that_join_nothing(tmp_path):
    write_shots(tmp_path, "img_crop_{}_{}.png".format, lambda image: [image])
    said = notes(load(tmp_path, group_folders=True))
    assert ("near-cop" in said, "--group_folders has no effect" in said) == (False, True)


def test_a_benchmark_s_holdout_stays_as_it_was_published(tmp_path):
    shots = {name: retakes(scene(n)) + unlike(scene(9 + n)) for n, name in enumerate(WNIDS)}
    images = {name: [np.asarray(x.resize((64, 64))) for x in shots[name]] for name in shots}
    found = load(write_tiny_imagenet(tmp_path, images, noise(WNIDS, 1, 64)))
    assert (found.train.groups, found.regrouped) == (None, False)


def test_a_class_that_is_one_burst_is_tested_with_a_warning(tmp_path):
    for name, seed in (("a", 0), ("b", 1)):
        for frame, image in enumerate(retakes(scene(seed))):
            save(tmp_path / name / f"{frame}.png", np.asarray(image))
    assert "2 test images with a near-copy in training" in notes(load(tmp_path))


def test_without_near_copies_both_splits_are_one(tmp_path, capsys):
    for name, images in noise(count=9, size=20).items():
        for number, image in enumerate([*images, images[0]]):
            save(tmp_path / name / f"{number}.png", image)
    found, before = load(tmp_path), load(tmp_path, released_split=True)
    assert (found.regrouped, found.train.groups) == (False, None)
    assert found.fingerprint == before.fingerprint
    assert capsys.readouterr().err.count("Decoding") == 1
