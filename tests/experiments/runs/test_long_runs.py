"""What a run of many hours meets: signals, fused steps, damaged files and a failing end."""

import dataclasses
import json
import os
import shutil
import signal
import subprocess
import sys

import h5py
import numpy as np
import pytest

from gps_keras import InputError
from gps_keras.core.stream_model import StreamModel
from gps_keras.experiments.runs import checkpoint, ending, training
from gps_keras.experiments.runs.checkpoint import Progress, load_checkpoint, save_checkpoint
from gps_keras.experiments.runs.config import RunConfig
from gps_keras.experiments.runs.plan import make_plan
from gps_keras.experiments.runs.run import run
from gps_keras.storage import run_folder
from gps_keras.storage.learnt import read_record
from gps_keras.utils.errors import RunError
from tests.experiments.runs.watching import at_step, weights
from tests.helpers import refused, use_small_encoders


def cheap_export(classifier, folder, format):
    folder.mkdir(exist_ok=True)
    (folder / "saved_model.pb").write_text("graph")


def cheap_report(plan, learner, results, card):
    (plan.folder / run_folder.REPORT).write_text(str(card.figures()["accuracy"]))


def never(*arguments, **keywords):
    raise ZeroDivisionError("It broke")


@pytest.fixture(autouse=True)
def cheap_exports(monkeypatch):
    monkeypatch.setattr(ending, "export", cheap_export)


@pytest.fixture(scope="module")
def unbroken(photos, tmp_path_factory):
    """Two tasks of eight steps, by a method that acts on the end of a task."""
    config = RunConfig(str(photos), method="lwf", max_classes=4, batch_size=3)
    config = moved(config, tmp_path_factory.mktemp("unbroken"))
    with pytest.MonkeyPatch.context() as patch:
        use_small_encoders(patch)
        patch.setattr(ending, "export", cheap_export)
        return config, run(config, write_report=cheap_report)


def moved(config, folder):
    return dataclasses.replace(config, output_dir=str(folder))


@pytest.fixture
def copy(unbroken, tmp_path):
    folder = shutil.copytree(unbroken[0].output_dir, tmp_path / "copy")
    return moved(unbroken[0], folder), folder


def as_on_a_gpu(patch, steps):
    patch.setattr(training, "has_gpu", lambda: True)
    patch.setattr(training, "_STEPS_PER_CALL_ON_A_GPU", steps)


def test_fused_steps_and_a_signal_in_a_test_resume_exactly(unbroken, tmp_path, monkeypatch, capsys):
    config = moved(unbroken[0], tmp_path)
    with monkeypatch.context() as patch, pytest.raises(RunError, match="saved") as stop:
        as_on_a_gpu(patch, 3)
        patch.setattr(
            StreamModel, "features_on_batch", lambda *_: signal.raise_signal(signal.SIGUSR1)
        )
        run(config)
    assert stop.value.status == 128 + signal.SIGUSR1
    with monkeypatch.context() as patch, pytest.raises(RunError, match="saved"):
        as_on_a_gpu(patch, 3)
        at_step(patch, 8 + 3, lambda _: signal.raise_signal(signal.SIGTERM))
        run(config)
    assert run(config)["accuracy_matrix"] == unbroken[1]["accuracy_matrix"]
    assert all(map(np.array_equal, weights(config), weights(unbroken[0])))
    said = capsys.readouterr().out
    assert "Resuming at task 1, its test" in said and "Resuming at task 2, step 7" in said
    assert said.count("images/s") == 2


@pytest.mark.slow
def test_a_run_of_gps_in_fused_xla_steps_resumes_exactly(unbroken, tmp_path, monkeypatch):
    as_on_a_gpu(monkeypatch, 3)
    config = dataclasses.replace(unbroken[0], method="gps", xla="on", buffer=4)
    whole, broken = (moved(config, tmp_path / name) for name in "ab")
    expected = run(whole)["accuracy_matrix"]
    with monkeypatch.context() as patch, pytest.raises(RunError, match="saved"):
        at_step(patch, 3, lambda _: signal.raise_signal(signal.SIGTERM))
        run(broken)
    assert run(broken)["accuracy_matrix"] == expected
    assert all(map(np.array_equal, weights(broken), weights(whole)))


@pytest.mark.slow
def test_a_fused_run_stops_on_a_nan(unbroken, tmp_path, monkeypatch):
    as_on_a_gpu(monkeypatch, 3)
    at_step(monkeypatch, 6, lambda x: x.encoder.weights[0].assign(x.encoder.weights[0] * np.nan))
    with pytest.raises(RunError, match=r"NaN.*step 8 of task 1"):
        run(moved(unbroken[0], tmp_path))
    assert not (tmp_path / run_folder.CHECKPOINT).exists()


@pytest.mark.parametrize(("method", "encoder", "steps"), [("er", None, 16), ("slda", "patches", 1)])
def test_a_gpu_fuses_the_steps_of_a_method_that_trains(method, encoder, steps, photos, monkeypatch):
    monkeypatch.setattr(training, "has_gpu", lambda: True)
    plan = make_plan(RunConfig(str(photos), method=method, encoder=encoder))
    assert training.build_learner(plan).steps_per_execution == steps


def test_a_checkpoint_that_is_damaged_anywhere_or_another_runs_is_refused(unbroken, tmp_path):
    plan = make_plan(moved(unbroken[0], tmp_path))
    save_checkpoint(plan, learner := training.build_learner(plan), Progress(batches=5))
    assert load_checkpoint(plan, learner).batches == 5
    with refused("other settings or images"):
        load_checkpoint(make_plan(dataclasses.replace(plan.config, seed=1)), learner)
    whole = (file := tmp_path / run_folder.CHECKPOINT).read_bytes()
    places = [*range(0, len(whole), len(whole) // 40), *range(-48, 0, 5)]
    flipped = [whole[:n] + bytes([whole[n] ^ 1]) + whole[n:][1:] for n in places]
    for content in (b"", whole[:-1], whole[:-48], *flipped):
        file.write_bytes(content)
        with refused("is damaged"):
            load_checkpoint(plan, learner)


def test_a_checkpoint_reads_no_other_file(unbroken, tmp_path):
    plan = make_plan(moved(unbroken[0], tmp_path))
    save_checkpoint(plan, learner := training.build_learner(plan), Progress(batches=5))
    other = (file := tmp_path / run_folder.CHECKPOINT).rename(tmp_path / "other.h5")
    with h5py.File(other) as theirs, h5py.File(file, "w") as store:
        for name in theirs:
            store[name] = h5py.ExternalLink(other, name)
    with file.open("ab") as stream:
        stream.write(checkpoint._seal(file, stream.tell()))
    with refused("is damaged") as error:
        load_checkpoint(plan, learner)
    assert "in another file" in str(error.value.__cause__)


@pytest.mark.parametrize(
    ("name", "old", "new"),
    [
        ("results.json", b'"seed": 0', b'"seed": 1'),
        ("run.json", b'"seed": 0', b'"seed": 1'),
        ("model.keras", b"metadata.json", b"metadata.jsoo"),
    ],
)
def test_a_damaged_or_lost_file_is_named_and_nothing_is_repeated(name, old, new, copy, monkeypatch):
    config, folder = copy
    monkeypatch.setattr(training, "build_learner", never)
    (folder / name).write_bytes((folder / name).read_bytes().replace(old, new))
    with refused(f"{name} is damaged"):
        run(config)
    (folder / name).unlink()
    with refused(f"has lost its {name}"):
        run(config)


def test_results_that_were_edited_on_purpose_are_read(copy):
    config, folder = copy
    edited = run_folder.read_results(folder) | {"train_seconds": 1.0}
    (folder / "results.json").write_text(json.dumps(edited))
    with pytest.warns(UserWarning, match="has changed since its run"):
        assert run_folder.read_results(folder, checked=False) == edited
    del edited["checksum"]
    (folder / "results.json").write_text(json.dumps(edited))
    assert run(config) == edited


def test_a_finished_run_writes_what_it_has_lost_again(unbroken, copy, monkeypatch, capsys):
    config, folder = copy
    record, page = read_record(folder), (folder / "report.html").read_text()
    file = folder / "learnt.npz"
    file.write_bytes(file.read_bytes().replace(b"labels", b"labelz"))
    with refused("learnt.npz is damaged"):
        read_record(folder)
    (folder / "saved_model/saved_model.pb").write_text("grapi")
    (folder / "report.html").unlink()
    monkeypatch.setattr(training, "train", never)
    assert run(config, write_report=cheap_report) == unbroken[1]
    assert "damaged: learnt.npz, saved_model, report.html." in capsys.readouterr().out
    assert run_folder.lacking(folder) == []
    assert np.array_equal(read_record(folder).labels, record.labels)
    assert (folder / "report.html").read_text() == page


def test_files_that_fail_cost_no_measurement_and_are_tried_again(unbroken, tmp_path, monkeypatch):
    config = moved(unbroken[0], tmp_path)
    with monkeypatch.context() as patch, pytest.raises(RunError) as stop:
        patch.setattr(ending, "export", never)
        patch.setattr(StreamModel, "save", never)
        run(config, write_report=never)
    assert (stop.value.status, str(stop.value).count(": It broke")) == (1, 3)
    measured = json.loads((tmp_path / "results.json").read_text())
    assert measured["class_accuracy"] == unbroken[1]["class_accuracy"]
    with pytest.raises(InputError, match="Repeat its command"):
        run_folder.own_model(tmp_path)

    monkeypatch.setattr(StreamModel, "fit", never)
    assert run(config, write_report=cheap_report)["train_seconds"] == measured["train_seconds"]
    assert run_folder.is_finished(tmp_path) and run_folder.lacking(tmp_path) == []
    assert all(map(np.array_equal, weights(config), weights(unbroken[0])))


PLUGIN = """
import os, signal, gps_keras
from tests.helpers import small_encoder

def signal_in(place):
    if os.environ["SIGNAL_IN"] == place:
        print("A plug-in's own line")
        os.kill(os.getpid(), signal.SIGUSR1)

class Signalling(gps_keras.baselines.FineTune):
    def end_task(self):
        signal_in("task")

    def exportable(self):
        signal_in("export")
        return super().exportable()

def build(recipe):
    memory = gps_keras.baselines.common.NoMemory(recipe.image_shape)
    return Signalling(small_encoder(), memory=memory, max_classes=recipe.classes)

signal_in("import")
gps_keras.register_method("mine", gps_keras.Method(build, None))
"""


@pytest.mark.slow
def test_the_command_gives_a_signals_status_at_any_stage_with_no_log(photos, tmp_path):
    (tmp_path / "mine.py").write_text(PLUGIN)
    command = [sys.executable, "-m", "gps_keras.main", f"--dataset={photos}", "--method=mine"]
    command += [f"--plugin={tmp_path}/mine.py", f"--output_dir={tmp_path}/run", "--tasks=1"]
    for place in ("import", "task", "export", "nothing"):
        variables = os.environ | {"SIGNAL_IN": place, "MPLBACKEND": "module://absent"}
        with open("/dev/full", "w") as full:  # noqa: PTH123
            status = subprocess.call(command, env=variables, stdout=full, stderr=full)
        assert status == (0 if place == "nothing" else 128 + signal.SIGUSR1)
        assert (tmp_path / "run" / run_folder.CHECKPOINT).exists() == (place in ("task", "export"))
    assert run_folder.lacking(tmp_path / "run") == []
