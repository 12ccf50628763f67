"""A folder may be damaged, reformatted or a stranger's."""

import contextlib
import functools
import json
import operator
import os
import shutil
import subprocess
import sys
import zipfile
import zlib
from pathlib import Path

import numpy as np
import pytest

from gps_keras import ImageClassifier, InputError, edit, predict
from gps_keras.classifier import encoder, folder
from gps_keras.classifier.manifest import state_in
from gps_keras.storage.run_folder import checksum, hashes_of
from tests.classifier.pets import PROBES, SMALL, files_in, is_tidy, picture, write
from tests.helpers import small_backbone

pytestmark = pytest.mark.filterwarnings("ignore")
RELEASED = Path(__file__).parents[1] / "released"


@pytest.fixture(scope="module")
def stored(blank, tmp_path_factory):
    root, model = tmp_path_factory.mktemp("trusted"), blank()
    for kind in ("fox", "cat", "dog"):
        write(root / "photos", [kind], range(4))
        model.learn(root / "photos")
    model.set_costs({"cat": 2})
    model.save(root / "model")
    return root / "model"


@pytest.fixture
def place(stored, tmp_path, monkeypatch):
    # Or the process would go on with an encoder that it has, and never read the folder's.
    monkeypatch.setattr(encoder, "_key", lambda *_: object())
    return shutil.copytree(stored, tmp_path / "model")


@contextlib.contextmanager
def forged(file):
    """Yields a JSON file's content, and writes it back with the right checksum."""
    yield (content := json.loads(file.read_text()))
    file.write_text(json.dumps(content | {"checksum": checksum(content)}))


def answers(place):
    model = ImageClassifier.load(place)
    found = model.predict(PROBES[:3])
    model.learn(picture("owl", 0), "owl")
    return found, model.predict(PROBES[:3]), model.classes


def test_a_flipped_bit_gives_the_same_answers_or_a_refusal(place):
    expected, random, refused = answers(place), np.random.default_rng(0), 0
    for file in (place / name for name in files_in(place)):
        whole = file.read_bytes()
        is_manifest = file.suffix == ".json"
        for at in range(len(whole)) if is_manifest else random.integers(0, len(whole), 12):
            bit = 1 << random.integers(8)
            file.write_bytes(whole[:at] + bytes([whole[at] ^ bit]) + whole[at + 1 :])
            try:
                assert answers(place) == expected
            except InputError:
                refused += 1
        file.write_bytes(whole)
    assert refused > 1000


def test_reformatting_changes_nothing_and_is_refused_where_the_order_mattered(place, tmp_path):
    expected, old = (
        answers(place),
        shutil.copytree(RELEASED / "format3/frozen_model", tmp_path / "3"),
    )
    for file in (place / "model.json", old / "model.json"):
        text = json.dumps(json.loads(file.read_text()), sort_keys=True, indent=4)
        file.write_text(text, "utf-8-sig", newline="\r\n")
    assert answers(place) == expected
    with pytest.raises(InputError, match="reordered"):
        ImageClassifier.load(old)


@pytest.mark.parametrize(
    ("path", "value"),
    [
        (["files", "encoder.tflite", "crc32"], ...),
        (["files", "encoder.keras"], ...),
        (["settings", "bicubic"], ...),
        (["settings", "method"], ...),
        (["settings", "image_size"], 9),
        (["encoder", "precision"], ...),
        (["encoder", "calibration_size"], ...),
        (["encoder", "calibration_size"], []),
        (["encoder", "shrinkage", "part_sizes"], [3, 3]),
        (["encoder", "shrinkage", "part_weights"], 3),
        (["calibration", "threshold"], None),
        (["calibration", "score_weight"], "a"),
        (["calibration", "temperature"], 0),
        (["labels"], ["cat"] * 3),
        (["replaces"], ["../photo.png"]),
        (["history", "name"], "../photo.png"),
        (["earlier"], [{"files": {"state.npz": {"name": "../photo.png"}}}]),
        (["files", "vectors.0.npy"], ...),
    ],
    ids=str,
)
def test_a_wrong_value_is_refused_even_under_the_right_checksum(place, path, value):
    with forged(place / "model.json") as content:
        holder = functools.reduce(operator.getitem, path[:-1], content)
        holder.pop(path[-1]) if value is ... else holder.update({path[-1]: value})
    with pytest.raises(InputError, match=r"model\.json is damaged"):
        ImageClassifier.load(place)


def function(module, name):
    return {"module": module, "class_name": "function", "config": name, "registered_name": name}


def layer(name, **config):
    return {"module": "keras.layers", "class_name": name, "config": config}


@pytest.mark.parametrize(
    ("network", "words"),
    [
        ("other.keras", "does not hold its encoder"),
        (
            layer("Activation", activation=function("keras.utils", "text_dataset_from_directory")),
            "call",
        ),
        (layer("Activation", activation=function("keras", "config.backend")), "call"),
        (layer("StringLookup", vocabulary="words.txt"), "would call StringLookup"),
    ],
    ids=range(4),
)
def test_a_stored_network_fetches_and_calls_nothing(place, network, words):
    with forged(place / "model.json") as content:
        entry = content["files"]["encoder.keras"]
        with zipfile.ZipFile(file := place / entry["name"]) as archive:
            parts = {name: archive.read(name) for name in archive.namelist()}
        (config := json.loads(parts["config.json"]))["config"]["encoder"] = network
        with zipfile.ZipFile(file, "w") as archive:
            for name, part in (parts | {"config.json": json.dumps(config)}).items():
                archive.writestr(name, part)
        entry.update(bytes=file.stat().st_size, crc32=zlib.crc32(file.read_bytes()))
        del content["files"]["encoder.tflite"]
    with pytest.raises(InputError, match=words):
        ImageClassifier.load(place).predict(PROBES)


def test_a_runs_saved_model_is_never_run(tmp_path, capsys):
    run = shutil.copytree(RELEASED / "format4/frozen", tmp_path / "run")
    (run / "saved_model").mkdir(exist_ok=True)
    (run / "saved_model/saved_model.pb").write_bytes(b"A program, for all that we know.")
    with forged(run / "results.json") as results:
        own = {x: y for x, y in results["sha256"].items() if not x.startswith("saved_model")}
        results["sha256"] = own | hashes_of(run, "saved_model")
    photo = write(tmp_path, ["cat"], [0]) / "cat"
    assert predict.main(["", f"--model={run}", str(photo)]) == 0
    assert "cat0.png" in capsys.readouterr().out


@pytest.mark.parametrize("make", [os.mkfifo, lambda x: x.symlink_to("/dev/zero"), Path.mkdir])
def test_only_regular_files_are_read(place, make):
    for file in (place / name for name in files_in(place)):
        aside = file.rename(place.parent / file.name)
        make(file)
        with pytest.raises(InputError, match=r"not a regular file|has no model"):
            ImageClassifier.load(place)
        file.rmdir() if file.is_dir() else file.unlink()
        # As DVC and git-annex leave them.
        file.symlink_to(aside)
    assert answers(place)[2]["owl"] == 1


def test_only_forgetting_deletes_what_the_folder_cannot_account_for(place, blank):
    [state] = place.glob("state-*")
    stranger = Path(shutil.copy(state, place / f"state-{'0' * 16}.npz"))
    kept = state.read_bytes()
    assert edit.main(["", f"--model={place}", "--costs="]) == 0
    assert stranger.exists()
    # Forgetting takes it too, since it may hold what was forgotten.
    assert edit.main(["", f"--model={place}", "--forget=fox"]) == 0
    assert (stranger.exists(), state.exists()) == (False, False)
    # As a kill just after the commit leaves it. Even a change that fails takes it away.
    state.write_bytes(kept)
    assert edit.main(["", f"--model={place}", "--forget=fox"]) == 2
    assert not state.exists()
    (place / "model.json").unlink()
    before = files_in(place)
    with pytest.raises(InputError, match=r"lost its model\.json"):
        blank().save(place, overwrite=True)
    assert files_in(place) == before


def test_a_half_copied_folder_keeps_its_only_state(place, stored):
    assert edit.main(["", f"--model={place}", "--forget=fox"]) == 0
    next(place.glob("state-*")).unlink()
    earlier = Path(shutil.copy(next(stored.glob("state-*")), place))
    assert edit.main(["", f"--model={place}", "--forget=dog"]) == 2
    assert earlier.exists()


def test_a_first_save_that_was_killed_can_be_repeated(place, blank):
    (place / "model.json").rename(place / ".partial.model.json")
    blank().save(place)
    assert (is_tidy(place), ImageClassifier.load(place).classes) == (True, {})


def test_overwriting_mends_a_damaged_file_of_the_same_name(place, stored):
    expected, [file] = answers(place), place.glob("*.tflite")
    file.write_bytes(bytes(file.stat().st_size))
    ImageClassifier.load(stored).save(place, overwrite=True)
    assert answers(place) == expected


@pytest.mark.parametrize("mode", [0o600, 0o664, 0o444], ids=oct)
def test_a_change_keeps_modes_and_owners(place, mode):
    owner = (1234, 4321) if os.geteuid() == 0 else (os.geteuid(), os.getegid())
    for file in (place / name for name in files_in(place)):
        file.chmod(mode)
        os.chown(file, *owner)
    assert edit.main(["", f"--model={place}", "--forget=fox"]) == 0
    found = [(place / name).stat() for name in files_in(place)]
    assert {(x.st_mode & 0o777, x.st_uid, x.st_gid) for x in found} == {(mode, *owner)}


def contents(place):
    """Without the history, which has the time."""
    listed = folder.manifest(place)
    files = {x["name"]: (place / x["name"]).read_bytes() for x in listed["files"].values()}
    return files, state_in(listed)


@pytest.mark.slow
@pytest.mark.parametrize("flags", [SMALL, ["--method=gps", "--buffer=8"]], ids=["frozen", "gps"])
def test_the_same_command_writes_the_same_bytes(tmp_path, flags):
    for name in "xy":
        command = [sys.executable, "-m", "gps_keras.learn", f"--model={tmp_path / name / 'model'}"]
        subprocess.run([*command, *flags, write(tmp_path / name / "photos")], check=True)
    assert contents(tmp_path / "x/model") == contents(tmp_path / "y/model")


def test_what_a_process_has_built_before_does_not_show_in_the_files(tmp_path):
    small_backbone().save(file := tmp_path / "net.keras")
    for name in "xy":
        model = ImageClassifier(encoder=file, encoder_scaling="0_1", patch_filters=2)
        model.learn(PROBES, list("aabbccdd"))
        model.save(tmp_path / name)
    assert contents(tmp_path / "x") == contents(tmp_path / "y")
