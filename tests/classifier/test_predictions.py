"""One `Prediction`, whichever way it is asked for."""

import json
import shutil
from pathlib import Path

import numpy as np
import pytest

from gps_keras import ImageClassifier, InputError, Prediction, evaluate, predict
from gps_keras.utils.arrays import NEVER
from tests.classifier.pets import PROBES, picture, write

RELEASED = Path(__file__).parents[1] / "released"


@pytest.fixture
def photos(tmp_path):
    shutil.unpack_archive(RELEASED / "format3/photos.zip", tmp_path / "photos")
    return tmp_path / "photos/test"


def test_the_learnt_classes_are_ranked_however_low_they_score():
    scores = {"b": -1e22, "unseen": NEVER, "a": -1e20}
    assert Prediction("a", 1, True, {}, None, 0, scores, "").top(3) == ["a", "b"]


def test_novelty_and_scores_are_those_of_a_float64_loop(blank, tmp_path):
    (model := blank()).learn(photos := write(tmp_path / "photos", ["cat", "dog", "fox"]))
    learner = model.learner

    def last(images):
        return learner.features_on_batch(images)[:, -learner.part_sizes[-1] :].astype(float)

    classes = [last(np.stack([picture(name, n) for n in range(8)])) for name in model.classes]
    noise = np.mean([rows.var(0, ddof=1).sum() for rows in classes]) / 8
    centres = [(mean := x.mean(0)) / np.sqrt(mean @ mean - noise) for x in classes]
    usual = learner.classifier().calibration.usual_scores
    for found, row, scores in zip(
        model.predict(PROBES), last(PROBES), learner(PROBES), strict=True
    ):
        cosine = min(1, max(row @ centre / np.linalg.norm(row) for centre in centres))
        fit = min(1, max(scores.numpy() / usual))
        assert found.novelty == pytest.approx(1 - 0.85 * cosine - 0.15 * fit, abs=1e-4)
        assert list(found.scores.values()) == pytest.approx(scores.numpy(), rel=1e-2, abs=1e-2)
        assert found.path is None
    assert [x.path for x in model.predict(photos)] == list(map(str, sorted(photos.glob("*/*"))))


@pytest.mark.parametrize("name", ["format2/run", "format3/frozen_model", "format3/replay_model"])
def test_python_and_the_command_agree(name, photos, capsys):
    flags = f"--model={RELEASED / name}", "--confidence", "--top_k=4", "--format=json"
    assert predict.main(["", *flags, str(photos)]) == 0
    printed = json.loads(capsys.readouterr().out)
    for found, entry in zip(
        ImageClassifier.load(RELEASED / name).predict(photos), printed, strict=True
    ):
        assert (found.path, found.label, found.known) == (
            entry["path"],
            entry["label"],
            entry["known"],
        )
        assert found.novelty == pytest.approx(entry["novelty"], abs=1e-5)
        assert found.scores == pytest.approx(
            {x["label"]: x["score"] for x in entry["top"]}, abs=1e-3
        )


def test_every_unreadable_file_is_named_or_skipped(photos):
    model = ImageClassifier.load(RELEASED / "format3/frozen_model")
    for name in ("a/bad.png", "d/worse.png"):
        (photos / name).write_text("no image")
    with pytest.raises(
        InputError, match=r"(?s)bad\.png.*worse\.png.*skip_unreadable=True"
    ) as error:
        model.predict(photos)
    assert error.value.arguments == ("skip_unreadable",)
    with pytest.warns(UserWarning, match="unreadable") as said:
        assert len(model.predict(photos, skip_unreadable=True)) == 24
    assert [each.filename for each in said] == [__file__] * 2
    with pytest.raises(InputError, match=r"bad\.png"):
        model.predict(photos / "a/bad.png", skip_unreadable=True)


def test_a_run_is_scored_on_its_data_as_it_read_them(tmp_path, capsys):
    run = shutil.copytree(RELEASED / "format3/frozen", tmp_path / "run")
    shutil.unpack_archive(RELEASED / "format3/photos.zip", photos := tmp_path / "photos")
    (tmp_path / "list.txt").write_text("a\nb\n")
    results = json.loads((run / "results.json").read_text())
    results["config"] |= {
        "dataset": str(photos),
        "class_list": str(tmp_path / "list.txt"),
        "data_dir": None,
    }
    (run / "results.json").write_text(json.dumps(results))
    assert evaluate.main(["", f"--model={run}", "--format=json", str(photos)]) == 0
    found = ImageClassifier.load(run).evaluate(photos)
    assert found == json.loads(capsys.readouterr().out)
    assert list(found["classes"]) == ["a", "b"]


def test_a_read_only_model_refuses_every_change(tmp_path):
    model = ImageClassifier.load(RELEASED / "format3/frozen_model", read_only=True)
    for change in (
        lambda: model.learn(PROBES, "x"),
        lambda: model.rename("a", "x"),
        lambda: model.save(tmp_path / "copy"),
    ):
        with pytest.raises(InputError, match="read_only"):
            change()
    assert list(model.classes) == list("abcd")


@pytest.mark.parametrize("name", ["frozen", "run"])
def test_a_read_only_run_knows_what_it_has_learnt(name, photos):
    whole, asked = (ImageClassifier.load(RELEASED / "format3" / name, x) for x in (False, True))
    assert (asked.revision, asked.classes) == (whole.revision, whole.classes)
    offered = [Path(x.path) for x in asked.suggest(photos.parent, 1000)]
    assert {path.parents[1].name for path in offered} == {"test"}


@pytest.mark.filterwarnings("ignore:There are too few images")
def test_a_read_only_run_predicts_without_its_record(tmp_path, photos):
    run = shutil.copytree(RELEASED / "format3/frozen", tmp_path / "run")
    wanted = [x.label for x in ImageClassifier.load(run).predict(photos)]
    (run / "learnt.npz").write_bytes(b"PK")
    with pytest.warns(UserWarning, match="learnt.npz is damaged"):
        assert [x.label for x in ImageClassifier.load(run, True).predict(photos)] == wanted
    with pytest.raises(InputError, match=r"learnt\.npz is damaged"):
        ImageClassifier.load(run)
