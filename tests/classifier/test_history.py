"""What undo keeps on disk, and what forgetting takes off it."""

import datetime
import json
import shutil
from pathlib import Path

import numpy as np
import pytest

from gps_keras import ImageClassifier, InputError, edit
from gps_keras.classifier import folder, packing, statistics
from gps_keras.classifier.history import Holdings, difference, removes_images
from tests.classifier.pets import PROBES, is_tidy, model_in, picture, pictures, replayed

pytestmark = pytest.mark.filterwarnings("ignore")
RELEASED = Path(__file__).parents[1] / "released"


def undo(place):
    return edit.main(["", f"--model={place}", "--undo"])


def size_of(place, pattern):
    return sum(file.stat().st_size for file in place.glob(pattern))


def test_the_last_ten_changes_can_be_undone_and_share_their_large_files(
    blank, tmp_path, monkeypatch
):
    monkeypatch.setattr(packing, "_VECTORS_PER_FILE", 4)
    monkeypatch.setattr(statistics, "_FEWEST_FOR_MOMENTS", 0)
    (model := blank()).learn(
        pictures("cat", range(100)) + pictures("dog", range(100)), [0, 1] * 100
    )
    model.save(place := tmp_path / "model")
    vectors, scatter, revisions = size_of(place, "vectors-*"), size_of(place, "scatter-*"), []
    for number in range(12):
        revisions.append(model.revision)
        model.learn(picture("fox", number), "fox")
        model.save(place)
        model.save(place)
    assert size_of(place, "scatter-*") == scatter > 0
    assert size_of(place, "vectors-*") < 1.5 * vectors
    for revision in revisions[:1:-1]:
        assert (undo(place), ImageClassifier.load(place).revision) == (0, revision)
    lines = folder.history(place)
    assert (undo(place), len(lines), is_tidy(place)) == (2, 23, True)
    age = datetime.datetime.now(datetime.UTC) - datetime.datetime.fromisoformat(lines[-1]["time"])
    assert datetime.timedelta() <= age < datetime.timedelta(minutes=30)
    with pytest.raises(InputError, match="was changed since"):
        model.save(place)


@pytest.mark.parametrize("most_vectors", [5000, 12])
@pytest.mark.parametrize("what", [{"classes": ["fox"]}, {"images": pictures("fox", range(2))}])
def test_after_forgetting_no_file_holds_the_vectors(
    blank, tmp_path, monkeypatch, what, most_vectors
):
    monkeypatch.setattr(statistics, "MOST_VECTORS", most_vectors)
    model, place = blank(), tmp_path / "model"
    for kind, count in (("cat", 9), ("dog", 9), ("fox", 2), ("owl", 1)):
        model.learn(pictures(kind, range(count)), kind)
        model.save(place)
    own = model_in(model)
    traces = [*own.inputs(np.stack(pictures("fox", range(2))))]
    # The rows that the moments have pending would give the two photos' difference away.
    traces += [*own.statistics.moments.added[-3:-1]] if own.statistics.moments else []

    def found():
        content = b"".join(file.read_bytes() for file in place.iterdir())
        return [each.tobytes() in content for each in traces]

    # As copying a folder over an older copy of it leaves them.
    for number, file in enumerate([*place.glob("vectors-*")]):
        shutil.copy(file, place / f"vectors-{number:016}.npy")
    assert all(found())
    model.forget(**what)
    model.save(place)
    assert (any(found()), undo(place), is_tidy(place)) == (False, 2, True)
    assert not (moments := model_in(model).statistics.moments) or not len(moments.removed)


@pytest.mark.parametrize("name", ["frozen_model", "replay_model"])
def test_undo_brings_back_a_model_of_format_3(tmp_path, name):
    place = shutil.copytree(RELEASED / "format3" / name, tmp_path / name)
    before = ImageClassifier.load(place)
    assert folder.history(place) == []
    assert edit.main(["", f"--model={place}", "--rename=a", "--to=z"]) == 0
    assert undo(place) == 0
    assert ImageClassifier.load(place).predict(PROBES) == before.predict(PROBES)
    assert [x["moved"][0]["to"] for x in folder.history(place)] == ["z", "a"]


def test_a_damaged_earlier_state_is_not_restored_and_stops_nothing_else(blank, tmp_path, capsys):
    model, place = blank(), tmp_path / "model"
    for kind in ("cat", "dog"):
        model.learn(pictures(kind, range(3)), kind)
        model.save(place)
    [earlier] = json.loads((place / "model.json").read_text())["earlier"]
    file = place / earlier["files"]["state.npz"]["name"]
    for damage in (lambda: file.write_bytes(bytes(file.stat().st_size)), file.unlink):
        damage()
        assert (undo(place), file.name in capsys.readouterr().err) == (2, True)
        assert ImageClassifier.load(place).revision == model.revision
    model.forget("cat")
    model.save(place)
    assert (replayed(place), is_tidy(place)) == ({"dog": 3}, True)


def test_a_damaged_history_is_replaced_only_by_overwriting(blank, tmp_path):
    (model := blank()).save(tmp_path)
    [file] = tmp_path.glob("history-*")
    file.write_bytes(bytes(file.stat().st_size))
    model.learn(picture("cat", 0), "cat")
    with pytest.raises(InputError, match=f"{file.name} is damaged"):
        model.save(tmp_path)
    model.save(tmp_path, overwrite=True)
    assert replayed(tmp_path) == {"cat": 1}


def test_images_that_a_run_did_not_record_are_counted_by_their_classes():
    before = Holdings({"a": 5, "b": 3}, {1: None, 2: None, 3: "b"})
    renamed = difference(before, Holdings({"z": 5, "b": 4}, {1: "z", 2: None, 3: "b", 4: "b"}))
    assert (renamed["unrecorded"], renamed["learned"]) == ({"a": -5, "z": 5}, {"b": 1})
    assert not removes_images(renamed)
    assert removes_images(difference(before, before._replace(classes={"b": 3})))
    assert removes_images(difference(before, before._replace(classes={"b": 3, "merged": 9})))
