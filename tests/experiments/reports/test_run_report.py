import io
import json

import numpy as np
import pytest

from gps_keras import report
from gps_keras.data import ImageSet, Split
from gps_keras.experiments.reports.plots.capture import capture
from gps_keras.experiments.reports.plots.pictures import Pictures
from gps_keras.experiments.reports.run_report import write_run_report
from gps_keras.experiments.runs import plan as planning
from gps_keras.experiments.runs.config import RunConfig
from gps_keras.experiments.runs.training import build_learner
from tests.experiments.reports.reading import Html
from tests.experiments.reports.results import results
from tests.helpers import patterned, refused, small_gps, use_small_encoders

NAMES = ("<b>bee</b>", r"$\frac{cat$", "_dog", "猫 " + "very " * 40 + "long\x07")
ACCURACY = {"Accuracy over tasks", "Accuracy matrix"}


def prepare(patch, folder, names=NAMES, size=8, each=6, **flags):
    """A plan, a learner whose memory has seen the stream, and made-up results."""
    labels = np.repeat(np.arange(len(names)), each)
    split = Split(patterned(labels, size), labels)
    data = ImageSet("photos", tuple(names), split, split, "photos", None, ())
    use_small_encoders(patch)
    patch.setattr(planning, "load_data", lambda *_, **__: data)
    plan = planning.make_plan(RunConfig(output_dir=str(folder), **flags))
    learner = build_learner(plan)
    rows = np.concatenate([task.train.rows for task in plan.tasks])
    learner.memory.add(split.images[rows], np.concatenate([t.train.labels for t in plan.tasks]))
    sizes = {"classes": len(names), "tasks": len(plan.tasks), "image_size": size}
    content = results({"name": "photos", **sizes}, **{"method": plan.config.method, **flags})
    content |= {"classes": plan.classes, "task_classes": [task.classes for task in plan.tasks]}
    return plan, learner, content


def read(folder):
    return Html((folder / "report.html").read_text(encoding="utf-8"))


@pytest.fixture(scope="module")
def gps(tmp_path_factory):
    """A run folder of gps, its learner, and the learner's weights before the report."""
    folder = tmp_path_factory.mktemp("gps")
    with pytest.MonkeyPatch.context() as patch:
        plan, learner, content = prepare(patch, folder, buffer=6)
    before = learner.get_weights()
    (folder / "results.json").write_text(json.dumps(content))
    write_run_report(plan, learner, content)
    assert content == json.loads((folder / "results.json").read_text())
    return plan, learner, before


def test_the_page_is_whole_and_names_stay_text(gps):
    plan, learner, before = gps
    page = read(plan.folder)
    assert page.is_self_contained
    assert "25.0%" in page.texts
    assert page.figures["Accuracy matrix"].count("25") == 2
    for title in ("The buffer of gps", "t-SNE of the buffer of gps"):
        assert set(NAMES[:3]) < set(page.figures[title])
    assert "<b>bee</b>" in "".join(page.texts)
    assert "/home/ada" not in "".join(page.texts)
    for old, new in zip(before, learner.get_weights(), strict=True):
        np.testing.assert_array_equal(old, new)


def test_the_pictures_show_what_gps_does(gps):
    plan, learner, _ = gps
    pictures = Pictures.load(plan.folder / "pictures.npz", len(NAMES))
    stages, stream = pictures.stages, plan.tasks[0].train

    def is_sample(small, image, f):
        side = len(small)
        cells = image[: side * f, : side * f].reshape(side, f, side, f, 3)
        return side == 8 // f and (cells == small[:, None, :, None]).all(4).any((1, 3)).all()

    for label, original in enumerate(stages["original"]):
        of_class = stream.images[stream.rows[stream.labels == label]]
        sample, mosaic = stages["sample"][label], stages["mosaic"][label]
        np.testing.assert_array_equal(original, of_class[0])
        np.testing.assert_array_equal(stages["upsampled"][label], sample.repeat(2, 0).repeat(2, 1))
        tiles = [mosaic[:4, :4], mosaic[:4, 4:], mosaic[4:, :4], mosaic[4:, 4:]]
        assert is_sample(sample, original, 2)
        assert all(map(is_sample, tiles, of_class, [2] * 4))
        assert all(is_sample(pictures.factors[f][label], original, f) for f in (1, 2, 4, 7))

    codes, labels = learner.memory.codes.numpy(), learner.memory.labels.numpy()
    order = np.argsort(labels, kind="stable")
    np.testing.assert_array_equal(pictures.exemplars[:, ::2, ::2], codes[order])
    np.testing.assert_array_equal(pictures.exemplar_labels, labels[order])


def test_the_t_sne_keeps_each_point_s_label(gps):
    pictures = Pictures.load(gps[0].folder / "pictures.npz", len(NAMES))
    distances = np.linalg.norm(pictures.points[:, None] - pictures.points, axis=2)
    nearest = np.argsort(distances, axis=1)[:, 1]
    # Each class has a colour of its own, which even an untrained encoder tells apart.
    assert np.mean(pictures.point_labels[nearest] == pictures.point_labels) > 0.8


@pytest.mark.parametrize("flag", ["--pictures", "--nopictures"])
def test_a_report_of_many_runs_can_show_the_pictures(gps, tmp_path, flag):
    assert report.main(["report", str(gps[0].folder), f"--output_dir={tmp_path}", flag]) == 0
    galleries = set(read(gps[0].folder).figures) - ACCURACY
    assert len(galleries) == 4
    assert galleries & set(read(tmp_path).figures) == (galleries if flag == "--pictures" else set())


@pytest.mark.parametrize(
    ("settings", "expected"),
    [
        ({"method": "finetune"}, ACCURACY),
        ({"method": "iid"}, set()),
        ({"method": "scr", "buffer": 1, "tasks": 1, "names": "ab"}, {"The buffer of scr"}),
        (
            {"method": "gps_plus", "tasks": 1, "names": "ab", "each": 1, "size": 9},
            {"The buffer of gps_plus", "How gps_plus stores an image"},
        ),
    ],
)
def test_figures_that_a_run_cannot_support_are_left_out(monkeypatch, tmp_path, settings, expected):
    write_run_report(*prepare(monkeypatch, tmp_path, **settings))
    assert set(read(tmp_path).figures) == expected


@pytest.mark.parametrize(("classes", "each", "size"), [(1000, 2, 8), (2, 15, 224)])
def test_the_work_is_bounded(classes, each, size):
    labels = np.repeat(np.arange(classes), each)
    images = patterned(labels, size)
    learner = small_gps(images.shape[1:], budget=len(labels))
    learner.memory.add(images, labels)
    pictures = capture(learner, [images[:each]])
    assert len(pictures.points) == 20
    assert {0, classes - 1} <= set(pictures.point_labels)
    assert len(set(pictures.exemplar_labels)) == min(classes, 10)
    assert pictures.exemplars.shape[1] == min(size, 64)


def test_features_that_are_all_alike_give_no_t_sne():
    images, learner = np.zeros((8, 8, 8, 3), np.uint8), small_gps()
    learner.memory.add(images, np.arange(8) % 2)
    assert capture(learner, [images]).points.shape == (0, 2)


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"format_version": 2}, "format version 2"),
        ({"points": np.array([{}], object)}, "damaged"),
        ({"exemplars": np.zeros(3)}, "damaged"),
        ({"point_labels": np.full(24, 4)}, "damaged"),
    ],
)
def test_a_pictures_file_is_checked(gps, tmp_path, change, cause):
    stored = np.load(io.BytesIO((gps[0].folder / "pictures.npz").read_bytes()))
    np.savez(tmp_path / "pictures.npz", **{**stored, **change})
    with refused(cause):
        Pictures.load(tmp_path / "pictures.npz", len(NAMES))
