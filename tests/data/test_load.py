import dataclasses
import inspect
import subprocess
import sys

import numpy as np
import pytest

from gps_keras import InputError
from gps_keras.data import load_dataset
from gps_keras.data.load import open_source
from gps_keras.data.reading import Reading
from gps_keras.data.source import Layout, NoClassesError
from gps_keras.experiments.runs.config import RunConfig
from gps_keras.experiments.runs.tasks import make_tasks
from tests.data.miniatures import load, noise, notes, pack, save, write_classes


def labels(path, **layout):
    with open_source(str(path), layout=Layout(**layout)) as source:
        for _ in range(2):
            assert all(sample.picture.read() for sample in source.samples())
        return sorted(sample.class_name for sample in source.samples())


@pytest.mark.parametrize("packed", [False, True])
def test_one_photo_beside_an_empty_class(tmp_path, packed):
    folder = write_classes(tmp_path / "new", noise(["fox"], 1))
    (folder / "dog").mkdir()
    assert labels(pack(folder) if packed else folder) == ["fox"]


@pytest.mark.parametrize("packed", [False, True])
@pytest.mark.parametrize("days", [["fox/day1"], ["fox/day1", "fox/day2"]])
def test_one_class_with_sub_folders(tmp_path, packed, days):
    folder = write_classes(tmp_path / "new", noise(days, 1))
    path = pack(folder) if packed else folder
    assert labels(path, class_folders="top") == ["fox"] * len(days)
    assert set(labels(path, class_folders="innermost")) <= {"day1", "day2"}
    if len(days) > 1:
        with pytest.raises(InputError, match="If 'fox' is the one class"):
            labels(path)


def test_a_class_list_narrows_any_source(tmp_path):
    (listed := tmp_path / "list.txt").write_text("cat")
    folder = write_classes(tmp_path / "set", noise())
    with open_source(str(folder), class_list=listed) as source:
        assert {sample.class_name for sample in source.samples()} == {"cat"}
    listed.write_text("cat\nowl")
    with (
        pytest.raises(InputError, match="names 'owl'"),
        open_source(str(folder), class_list=listed),
    ):
        pass


def test_a_growing_set_learns_a_class_of_one_image(tmp_path):
    write_classes(tmp_path, noise(["a"], 1) | noise(["b"], 5, seed=1))
    found = load(tmp_path, growing=True)
    assert (found.train.labels.tolist(), found.test.labels.tolist()) == ([0, 1, 1, 1, 1], [1])
    assert "all are learnt: 'a'" in notes(found)
    for holdout in (0, 0.3):
        config = RunConfig(tasks=2, shuffle_classes=False, holdout=holdout)
        tasks, _ = make_tasks(found, config, ["z"])
        assert [len(task.test.rows) for task in tasks] == [0, 1]
        assert tasks[0].test.labels.dtype == np.int64


@pytest.mark.parametrize(
    ("files", "given"),
    [("0.png", ""), ("0.png", "0.png"), ("images/0.png", ""), ("train/0.png test/0.png", "")],
)
def test_images_without_classes_have_an_error_of_their_own(tmp_path, files, given):
    for name in files.split():
        save(tmp_path / name, noise()["cat"][0])
    with pytest.raises(NoClassesError):
        labels(tmp_path / given)


def test_an_error_names_arguments_and_a_command_spells_them_as_flags(tmp_path):
    folder = write_classes(tmp_path / "{--x} --y", noise(["images"]))
    (folder / "labels.csv").write_text("file,a,b\n0.png,x,y\n1.png,x,y\n2.png,z,y\n")
    with pytest.raises(InputError) as caught:
        load(folder)
    cause = f"Cannot tell which column of {folder / 'labels.csv'} holds the classes: 'a', 'b'."
    assert str(caught.value) == f"{cause} Name it with label_column."
    assert caught.value.message.as_flags == f"{cause} Name it with --label_column."


def test_a_source_s_notes_name_arguments_and_the_cache_s_spell_flags(tmp_path):
    write_classes(tmp_path, noise(["cat", "unknown"]))
    with open_source(str(tmp_path)) as source:
        [note] = source.notes
    assert note == "Check that this is a class: 'unknown'. class_list picks classes."
    assert note.as_flags == "Check that this is a class: 'unknown'. --class_list picks classes."
    for _ in range(2):
        assert note.as_flags in load(tmp_path).notes


def test_the_reading_flags_have_one_name_everywhere():
    flags = {field.name for field in dataclasses.fields(RunConfig)}
    assert flags & set(Layout._fields) <= set(Reading.names()) <= flags
    assert set(Reading.names()) <= set(inspect.signature(load_dataset).parameters)


def test_a_folder_is_opened_without_heavy_imports(tmp_path):
    # The package's root, which imports Keras outside a command, is made but not run.
    script = f"""
import importlib.util, sys
sys.modules["gps_keras"] = importlib.util.module_from_spec(importlib.util.find_spec("gps_keras"))
from gps_keras.data.load import open_source
with open_source({str(write_classes(tmp_path, noise()))!r}):
    print({{"tensorflow", "pandas", "sklearn", "openpyxl", "requests"}} & set(sys.modules))
"""
    assert subprocess.check_output([sys.executable, "-c", script], text=True) == "set()\n"
