import csv
import json
import re
import shutil

import pytest
from PIL import Image

from gps_keras import ImageClassifier, edit, evaluate, info, learn, main, predict, suggest
from gps_keras.classifier import encoder, learners
from tests.classifier.pets import SMALL, assert_alike, picture, write
from tests.experiments.reports.reading import Html
from tests.helpers import use_small_encoders


@pytest.fixture(scope="module")
def stored(tmp_path_factory):
    root = tmp_path_factory.mktemp("learn")
    assert learn.main(["", f"--model={root / 'pets'}", *SMALL, str(write(root / "photos"))]) == 0
    flags = f"--dataset={root / 'photos'}", "--method=slda_plus", f"--output_dir={root / 'run'}"
    assert main.main(["", *flags, *SMALL]) == 0
    return root


@pytest.fixture
def run(stored, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(shutil.copytree(stored, tmp_path / "work"))

    def run(command, *arguments, status=0):
        capsys.readouterr()
        model = [] if command is main else ["--model=pets"]
        assert command.main(["", *model, *map(str, arguments)]) == status, capsys.readouterr()
        out, err = capsys.readouterr()
        return json.loads(out) if "--format=json" in arguments else out + err

    return run


def classes(place="pets"):
    return ImageClassifier.load(place).classes


def test_learn_says_what_it_did_and_shows_the_suspects(run, tmp_path):
    photos = write(tmp_path / "work/photos", numbers=range(12))
    (photos / "cat").rename(photos / "<i>cat")
    shutil.move(photos / "dog/dog1.png", photos / "<i>cat")
    found = run(learn, "photos", *SMALL, "--format=json", "--report=page.html")
    assert [found[name] for name in ("learned", "skipped", "relabelled")] == [8, 7, 9]
    assert found["classes"] == classes() == {"<i>cat": 13, "dog": 11}
    assert {"path": str(photos / "<i>cat/dog1.png"), "was": "dog", "label": "<i>cat"} in found[
        "moved"
    ]
    assert found["estimated_accuracy"] == 1 - len(found["suspects"]) / 24
    path = str(photos / "<i>cat/dog1.png")
    assert found["suspects"][0] == {"path": path, "label": "<i>cat", "likelier": "dog"}
    assert path in Html((tmp_path / "work/page.html").read_text("utf-8")).texts
    said = run(learn, "photos")
    assert all(x in said for x in ("skipped 24", "95% interval", "photos like these", "dog1.png"))
    assert "in all. --report=FILE.html shows them." in said
    assert "in all. page.html shows them." in run(learn, "photos", "--report=page.html")


def test_learn_tests_on_a_test_split_and_takes_several_sources(run, tmp_path):
    write(tmp_path / "set/train", ["fox"])
    write(tmp_path / "set/test", ["fox"], range(20, 25))
    said = run(learn, tmp_path / "set", write(tmp_path / "more", ["owl"], [0]))
    assert "Accuracy on 5 test images: 100.0%" in said
    assert classes() == {"cat": 8, "dog": 8, "fox": 8, "owl": 1}


def test_the_other_commands_take_the_folder(run, tmp_path):
    new = write(tmp_path / "new", ["cat", "fox"], range(6, 16))
    assert run(predict, new / "cat/cat9.png", "--format=json")[0]["label"] == "cat"
    assert run(evaluate, new, "--format=json")["classes"] == {"cat": {"images": 8, "accuracy": 1}}
    said = run(main, f"--dataset={new}", "--continue_from=pets", "--output_dir=later")
    assert "Left out 2 images that the model has already learnt" in said
    assert list(classes("later")) == ["cat", "dog", "fox"]
    assert sum(classes("later").values()) > 16 + 12


def test_edit_makes_all_its_changes_or_none(run, tmp_path):
    run(learn, "--model=other", *SMALL, write(tmp_path / "more", ["fox", "owl"]))
    changes = "--merge=other", "--forget=owl", "--forget_images=photos/dog/dog0.png"
    assert "no class 'eel'" in run(edit, *changes, "--rename=eel", "--to=x", status=2)
    assert classes() == {"cat": 8, "dog": 8}
    said = run(edit, *changes, "--rename=fox", "--to=dog", "--rename=cat", "--to=猫")
    assert "2 classes: 猫 8, dog 15" in said


def test_edit_sets_costs_and_shows_their_effect(run):
    run(edit, "--rename=cat", "--to=cat, tabby")
    said = run(edit, "--costs=cat, tabby=1e6, dog=.000001")
    assert ImageClassifier.load("pets").costs == {"cat, tabby": 1e6, "dog": 1e-6}
    assert "Mean over classes: 50.0%" in said
    assert said.splitlines()[-1].split() == ["dog", "8", "0.0%", "cat,", "tabby"]
    for costs, words in {"dog": "NAME=COST", "dog=-1": "above 0", "dog=2,dog=3": "twice"}.items():
        assert words in run(edit, f"--costs={costs}", status=2)
    run(edit, "--costs=")
    assert ImageClassifier.load("pets").costs == {}


def test_a_run_becomes_a_model_that_can_be_corrected(run):
    assert "--continue_from=run" in run(learn, "--model=run", "photos", status=2)
    run(learn, "--model=from_run", "--continue_from=run")
    learnt = sum(classes("from_run").values())
    shutil.move("photos/cat/cat0.png", "photos/dog")
    found = run(learn, "--model=from_run", "photos", "--format=json")
    assert (found["learned"], found["estimated_from"]) == (16 - learnt, 16)
    assert found["classes"] == {"cat": 7, "dog": 9}
    expected = ImageClassifier.load("run")
    expected.forget(["cat", "dog"])
    expected.learn("photos")
    assert_alike(ImageClassifier.load("from_run"), expected)


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        (("photos", "--image_size=8"), "--image_size=8 differs from the model, which has 16"),
        (("photos", "--continue_from=run"), "holds a model already"),
        (("photos/cat/cat0.png",), "name their class with --label"),
        (("photos", "--report=page.txt"), "must be an .html file"),
        (("photos", "--model=photos"), "holds other files"),
        (("photos", "--model=photos/cat/cat0.png/x"), "Cannot write a model"),
        (("bad.png", "--label=x", "--model=new", *SMALL), "--skip_unreadable"),
    ],
)
def test_bad_input_leaves_no_trace(run, tmp_path, arguments, words):
    (tmp_path / "work/bad.png").write_text("no image")
    before = sorted(tmp_path.rglob("*"))
    assert words in run(learn, *arguments, status=2)
    assert sorted(tmp_path.rglob("*")) == before


def test_unreadable_files_can_be_skipped(run, tmp_path):
    (write(tmp_path / "new", ["fox"], [0]) / "fox/bad.png").write_text("no image")
    assert "Left out 1 unreadable image" in run(learn, tmp_path / "new", "--skip_unreadable")
    assert classes()["fox"] == 1


def test_two_first_lessons_at_once_both_count(run, tmp_path, monkeypatch):
    make = learners.new_model

    def overtaken(*arguments):
        shutil.copytree("pets", "new")
        return make(*arguments)

    monkeypatch.setattr(learners, "new_model", overtaken)
    run(learn, "--model=new", *SMALL, write(tmp_path / "more", ["fox"], [0]))
    assert classes("new") == {"cat": 8, "dog": 8, "fox": 1}


def test_without_litert_tensorflow_gives_the_same_answers(run, monkeypatch):
    Image.fromarray(picture("dog", 77)).save("x.png")
    [fast] = run(predict, "x.png", "--format=json")
    monkeypatch.setattr(encoder, "has_litert", lambda: False)
    monkeypatch.setattr(encoder, "ConvertedEncoder", None)
    monkeypatch.setattr(encoder, "_OPENED", {})
    [slow] = run(predict, "x.png", "--format=json")
    assert slow["top"][0]["score"] == pytest.approx(fast["top"][0]["score"], rel=1e-3)


def test_info_shows_each_change_and_undo_takes_one_back(run):
    first = run(info, "--format=json")
    assert re.search(
        r"Moved +From +To\n\S*cat0.png +cat +\\x1bowl",
        run(learn, "--label=\x1bowl", "photos/cat/cat0.png"),
    )
    run(edit, "--rename=dog", "--to=hound", "--costs=cat=3")
    assert "Give --undo alone".lower() in run(edit, "--undo", "--forget=cat", status=2).lower()
    assert "Moved 8 images from 'hound' to 'dog'. Cleared the costs." in run(edit, "--undo")
    lines = run(info).splitlines()[-5:]
    assert [re.split(r"  +", line)[1::2] for line in lines[:-1]] == [
        ["learn", "Learnt 8 images of 'cat', 8 images of 'dog'."],
        ["learn", "Moved 1 image from 'cat' to '\\x1bowl'."],
        ["edit", "Moved 8 images from 'dog' to 'hound'. The costs are now 3 for 'cat'."],
        ["edit", "Undo: Moved 8 images from 'hound' to 'dog'. Cleared the costs."],
    ]
    assert lines[-1] == "4 changes in all. Undo can go back 1."
    run(edit, "--undo")
    last = run(info, "--format=json")
    assert last | {"history": last["history"][:1]} == first
    assert first["estimate"] == ImageClassifier.load("pets").estimate()
    assert "no change to undo" in run(edit, "--undo", status=2)
    assert "cannot be undone" in run(edit, "--forget=cat")
    assert "No change is recorded" in run(info, "--model=run")


def test_suggest_prints_as_predict_does_and_makes_a_missing_model(run, tmp_path, monkeypatch):
    write(tmp_path / "work/photos", ["fox"], range(3))
    flags = "photos", "--format=json", "--confidence", "--top_k=2"
    guesses = {each["path"]: each for each in run(predict, *flags)}
    found = run(suggest, *flags, "--count=2")
    assert [("fox" in x["path"], x["label"]) for x in found] == [
        (True, guesses[x["path"]]["label"]) for x in found
    ]
    assert (len(found), found[0].keys()) == (2, guesses[found[0]["path"]].keys())
    assert run(suggest, "photos/cat", "--format=json") == []
    assert "Passed over 8 images" in run(suggest, "photos/cat")
    assert "at least 1" in run(suggest, "photos", "--count=0", status=2)
    run(suggest, "--model=new", "nowhere", status=2)
    assert not (tmp_path / "work/new").exists()
    text = run(suggest, "--model=new", *SMALL, "photos", "--count=3", "--format=csv")
    rows = list(csv.DictReader(text.splitlines()[:4]))
    assert {(row["path"].split("/")[-2], row["label"]) for row in rows} == {
        (kind, "") for kind in ("cat", "dog", "fox")
    }
    assert classes("new") == {}
    (tmp_path / "work/trains").mkdir()
    use_small_encoders(monkeypatch)
    run(suggest, "--model=trains", "--method=gps", "--buffer=8", "photos")
    assert ImageClassifier.load("trains").settings["image_size"] == 16


@pytest.mark.parametrize(
    "names", [("-5 °C", "@home"), ("'=x", "=x"), ("NA", "1.0"), ("a", "a,b"), ("[1]", "a\xa0b")]
)
def test_learn_reads_a_csv_of_the_models_own_classes_as_those(run, tmp_path, names):
    run(edit, "--rename=cat", f"--to={names[0]}", "--rename=dog", f"--to={names[1]}")
    write(tmp_path / "work/photos", numbers=range(10))
    text = run(predict, "photos", "--format=csv")
    (tmp_path / "work/photos/labels.csv").write_text(text, "utf-8")
    found = run(learn, "photos/labels.csv", "--format=json")
    assert (found["skipped"], found["classes"]) == (16, dict.fromkeys(names, 10))
    assert ImageClassifier.load("pets").learn("photos/labels.csv").skipped == 20
