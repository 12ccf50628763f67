"""Whatever befalls a write, the folder holds the old model or the new one."""

import errno
import itertools
import json
import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

from gps_keras import ImageClassifier, InputError, edit
from gps_keras.classifier import folder
from tests.classifier.pets import files_in, is_tidy, picture, replayed, write

# Dies before the nth call that changes the disk, as SIGKILL would end it.
KILLED = """
import os, signal, sys
from gps_keras import edit, learn
command, *flags = sys.argv[1:]
def fork(left):
    def count(event, arguments):
        nonlocal left
        writes = event in ("os.rename", "os.remove") or "w" in str(arguments[1:2])
        if writes and event[:2] in ("os", "op") and "model" in str(arguments[:1]):
            left -= 1
            if left < 0:
                os.kill(os.getpid(), signal.SIGKILL)
    if not os.fork():
        sys.addaudithook(count)
        os._exit(globals()[command].main(["", f"--model=model{left}", *flags]))
    return os.wait()[1]
import scipy.linalg, scipy.sparse
print("statuses", *[fork(left) for left in range(26)], "tensorflow" in sys.modules)
"""


@pytest.fixture(scope="module")
def stored(tmp_path_factory):
    root = tmp_path_factory.mktemp("stored")
    model = ImageClassifier(encoder="patches", image_size=16, filters=3)
    model.learn(write(root / "photos"))
    model.save(root / "model")
    return root / "model"


@pytest.fixture
def place(stored, tmp_path):
    return shutil.copytree(stored, tmp_path / "model")


@pytest.mark.parametrize(
    ("command", "after"),
    [
        (["learn", "--label=fox", "new/fox"], {"cat": 8, "dog": 8, "owl": 1, "fox": 1}),
        (["edit", "--undo"], {"cat": 8, "dog": 8}),
        (["edit", "--forget=dog"], {"cat": 8, "owl": 1}),
    ],
    ids=["learn", "undo", "forget"],
)
def test_a_kill_at_any_write_leaves_a_whole_model_and_a_true_history(place, command, after):
    (model := ImageClassifier.load(place)).learn(picture("owl", 0), "owl")
    model.save(place)
    places = [shutil.copytree(place, f"{place}{n}") for n in range(26)]
    write(place.parent / "new", ["fox"], [0])
    environment = os.environ | {"PYTHONPATH": str(Path(__file__).parents[2])}
    program = [sys.executable, "-c", KILLED, *command]
    said = subprocess.check_output(program, cwd=place.parent, env=environment)
    *statuses, used_tensorflow = said.decode().rpartition("statuses")[2].split()
    assert (statuses[0], statuses[-1], used_tensorflow) == ("9", "0", "False")
    changed = []
    for each in map(Path, places):
        found = ImageClassifier.load(each)
        assert replayed(each) == found.classes in (model.classes, after)
        assert folder.history(each)[-1]["revision"] == found.revision
        changed.append(found.classes == after)
        # The next change sweeps up, and can be undone whatever the kill has left.
        assert edit.main(["", f"--model={each}", "--costs=cat=2"]) == 0
        assert edit.main(["", f"--model={each}", "--undo"]) == 0
        assert (ImageClassifier.load(each).revision, is_tidy(each)) == (found.revision, True)
    assert changed == sorted(changed)
    assert {(False, "9"), (True, "9")} <= set(zip(changed, statuses, strict=True))


@pytest.mark.parametrize("failing", range(8))
def test_a_full_disk_leaves_the_old_model_or_the_new_one(place, monkeypatch, failing):
    model, before, calls, sync = (
        ImageClassifier.load(place),
        files_in(place),
        itertools.count(),
        os.fsync,
    )
    model.learn(picture("fox", 0), "fox")

    def full(file):
        if next(calls) == failing:
            raise OSError(errno.ENOSPC, "No space left on device")
        sync(file)

    monkeypatch.setattr(os, "fsync", full)
    # The odd calls are those for the folder, which come after a file is whole.
    if failing % 2:
        model.save(place)
    else:
        with pytest.raises(
            OSError, match=r"No space left on device\. Any model there is as it was"
        ):
            model.save(place)
        assert files_in(place) == before
    assert ImageClassifier.load(place).classes.get("fox", 0) == failing % 2


def test_commands_at_once_lose_no_photo(place, tmp_path):
    write(tmp_path / "new", ["fox"], range(4))
    command = [sys.executable, "-m", "gps_keras.learn", f"--model={place}", "--label=fox"]
    running = [subprocess.Popen([*command, file]) for file in (tmp_path / "new/fox").iterdir()]
    assert [process.wait() for process in running] == [0] * 4
    assert ImageClassifier.load(place).classes == {"cat": 8, "dog": 8, "fox": 4}


def test_a_loaded_model_outlives_its_folder(place, tmp_path):
    model = ImageClassifier.load(place)
    shutil.rmtree(place)
    model.save(tmp_path / "copy")
    assert ImageClassifier.load(tmp_path / "copy").learner.class_names == ["cat", "dog"]


def test_a_folder_that_is_half_copied_is_refused_when_it_is_opened(place):
    for file in (place / name for name in files_in(place)):
        content = file.read_bytes()
        file.write_bytes(content[:-9])
        with pytest.raises(InputError, match="damaged"):
            ImageClassifier.load(place)
        file.unlink()
        with pytest.raises(InputError, match=r"is missing|has no model"):
            ImageClassifier.load(place)
        file.write_bytes(content)
    [state] = place.glob("state-*")
    state.write_bytes(bytes(state.stat().st_size))
    with pytest.raises(InputError, match="damaged or half copied"):
        ImageClassifier.load(place)


def test_a_manifest_cannot_name_other_files_or_a_later_format(place):
    content = json.loads((place / "model.json").read_text())
    (place / "model.json").write_text(json.dumps(content | {"format_version": 99}))
    with pytest.raises(InputError, match="format version 99"):
        ImageClassifier.load(place)
    content["files"]["encoder.keras"]["name"] = "../photo.png"
    (place / "model.json").write_text(json.dumps(content))
    with pytest.raises(InputError, match="is not a model's"):
        ImageClassifier.load(place)
