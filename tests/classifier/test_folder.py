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

from gps_keras import ImageClassifier, InputError
from tests.classifier.pets import picture, write

# Dies before the nth call that changes the disk, as SIGKILL would end it.
KILLED = """
import os, signal, sys
from gps_keras import learn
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
        os._exit(learn.main(["", f"--model=model{left}", "--label=fox", "new/fox"]))
    return os.wait()[1]
import scipy.sparse
print("statuses", *[fork(left) for left in range(14)], "tensorflow" in sys.modules)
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


def files(place):
    return sorted(file.name for file in place.iterdir() if file.suffix != ".lock")


def test_a_kill_at_any_write_leaves_the_old_model_or_the_new_one(stored, tmp_path):
    places = [shutil.copytree(stored, tmp_path / f"model{n}") for n in range(14)]
    write(tmp_path / "new", ["fox"], [0])
    environment = os.environ | {"PYTHONPATH": str(Path(__file__).parents[2])}
    said = subprocess.check_output([sys.executable, "-c", KILLED], cwd=tmp_path, env=environment)
    *statuses, used_tensorflow = said.decode().rpartition("statuses")[2].split()
    assert (statuses[0], statuses[-1], used_tensorflow) == ("9", "0", "False")
    counts = []
    for place in places:
        model = ImageClassifier.load(place)
        counts.append(model.classes.get("fox", 0))
        model.learn(picture("fox", 0), "fox")
        model.save(place)
        assert (model.classes["fox"], len(files(place))) == (1, len(files(stored)))
    assert counts == sorted(counts)
    assert (0, "9") in (outcomes := list(zip(counts, statuses, strict=True)))
    assert (1, "9") in outcomes


@pytest.mark.parametrize("failing", range(4))
def test_a_full_disk_leaves_the_old_model_or_the_new_one(place, monkeypatch, failing):
    model, before, calls, sync = (
        ImageClassifier.load(place),
        files(place),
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
        assert files(place) == before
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
    for file in (place / name for name in files(place)):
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
