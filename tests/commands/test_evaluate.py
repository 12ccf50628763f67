import csv
import io
import json
import shutil

import numpy as np
import pytest
from PIL import Image
from sklearn import metrics

from gps_keras import evaluate, main, predict
from gps_keras.utils.text import size_text
from tests.experiments.reports.reading import Html
from tests.helpers import noise, write_classes

NAMES = {"=cat": 0, "<b>dog</b>".replace("/", ""): 1, "twin": 1, "猫": 2}


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    """Two classes look the same, so there are mistakes."""
    root = tmp_path_factory.mktemp("evaluate")
    for seed, (name, label) in enumerate(NAMES.items()):
        write_classes(root / "photos", {name: label}, train=20 + seed, test=5 + 2 * seed)
    flags = ["--method=slda", "--encoder=patches", "--method_args=filters=4", "--quantize=float16"]
    assert main.main(["", f"--dataset={root / 'photos'}", *flags, f"--output_dir={root}/run"]) == 0
    return root


@pytest.fixture
def output(folder, capsys):
    def run(command, *arguments, status=0):
        capsys.readouterr()
        assert command.main(["", f"--model={folder / 'run'}", *map(str, arguments)]) == status
        return capsys.readouterr()[bool(status)]

    return run


def test_its_figures_are_scikit_learns_from_predict_and_the_runs_own(folder, output):
    entries = json.loads(output(predict, folder / "photos/test", "--format=json", "--confidence"))
    truth, guesses = [e["path"].split("/")[-2] for e in entries], [e["label"] for e in entries]
    results = json.loads((folder / "run/results.json").read_text())
    for path in ("photos", "photos/test"):
        found = json.loads(output(evaluate, folder / path, "--format=json"))
        assert found["accuracy"] == metrics.accuracy_score(truth, guesses) < 1
        assert found["accuracy"] == results["overall_accuracy"]
        assert found["balanced_accuracy"] == pytest.approx(
            metrics.balanced_accuracy_score(truth, guesses)
        )
        recalls = metrics.recall_score(truth, guesses, average=None)
        assert [each["accuracy"] for each in found["classes"].values()] == recalls.tolist()
        matrix, names = metrics.confusion_matrix(truth, guesses), sorted(NAMES)
        assert {(x["true"], x["predicted"]): x["images"] for x in found["confusions"]} == {
            (names[a], names[b]): matrix[a, b] for a, b in np.argwhere(matrix) if a != b
        }
        assert found["accepted"] == np.mean([entry["known"] for entry in entries])
    sizes = [sum(truth.count(name) for name in task) for task in results["task_classes"]]
    assert np.average(results["accuracy_matrix"][-1], weights=sizes) == pytest.approx(
        found["accuracy"]
    )


def test_predict_adds_confidence_only_when_asked(folder, output):
    file = folder / "photos/test/twin/0.png"
    assert output(predict, file).split()[:5] == ["path", "rank", "label", "score", str(file)]
    rows = list(
        csv.DictReader(
            io.StringIO(output(predict, file, "--confidence", "--top_k=9", "--format=csv"))
        )
    )
    assert sum(float(row["probability"]) for row in rows) == pytest.approx(1, abs=1e-3)
    assert {row["known"] for row in rows} < {"true", "false"}


def test_unlearnt_classes_stand_apart_and_names_stay_text(folder, output, tmp_path):
    shutil.copytree(folder / "photos/test", tmp_path / "set")
    (tmp_path / "set/stripes").mkdir()
    Image.fromarray(noise(8, 1, 1).repeat(8, 1).repeat(3, 2)).save(tmp_path / "set/stripes/0.png")
    found = json.loads(
        output(evaluate, tmp_path / "set", "--format=json", f"--report={tmp_path}/page.html")
    )
    assert found["unlearnt_classes"] == {"stripes": {"images": 1, "rejected": 1}}
    assert (found["images"], sorted(found["classes"])) == (32, sorted(NAMES))
    assert "class_accuracy,'=cat,,5," in output(evaluate, tmp_path / "set", "--format=csv")
    assert "Never learnt" in output(evaluate, tmp_path / "set")
    for file in (tmp_path / "page.html", folder / "run/report.html"):
        page = Html(file.read_text("utf-8"))
        assert {"Confusion matrix", "Worst mistakes"} <= set(page.figures)
        assert "<b>dog<b>" in page.texts
        assert str(tmp_path.parent) not in "".join(page.texts)
    (tmp_path / "set/twin").rename(tmp_path / "set/Twin")
    assert "only in case" in output(evaluate, tmp_path / "set", status=2)


def test_a_smaller_model_says_how_it_compares(folder, capsys):
    flags = f"--flagfile={folder}/run/flags.txt", f"--output_dir={folder}/run"
    assert main.main(["", *flags]) == 0
    size = (folder / "run/model_float16.tflite").stat().st_size
    assert (
        f"has {size_text(size)}, and agrees with the live model on 100.0% of 32"
        in capsys.readouterr().out
    )


def test_classes_that_only_the_test_split_has_are_scored(folder, output, tmp_path):
    photos = shutil.copytree(folder / "photos", tmp_path / "photos")
    shutil.rmtree(photos / "train/twin")
    (photos / "test/猫").rename(photos / "test/owl")
    found = json.loads(output(evaluate, photos, "--format=json"))
    assert (found["classes"]["twin"]["images"], list(found["unlearnt_classes"])) == (9, ["owl"])
