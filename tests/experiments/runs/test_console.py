import re
from types import SimpleNamespace

import pytest
from scipy.stats import binomtest

from gps_keras.experiments.runs import console
from tests.experiments.reports.results import results


@pytest.mark.parametrize("done", [0, 40])
def test_the_time_left_ignores_the_step_that_builds_the_graph(done, monkeypatch, capsys):
    clock = SimpleNamespace(monotonic=iter([0, 500, 530, 560]).__next__)
    monkeypatch.setattr(console, "time", clock)
    progress = console.StepProgress(done, done + 7)
    for _ in range(3):
        progress.advance(task=1, loss=1.0)
    assert re.findall(r"step (\d+)/.* (\S+) left", capsys.readouterr().out) == [
        (str(done + 3), "02:00")
    ]


def test_the_time_left_is_a_guess_until_the_memory_is_full(monkeypatch, capsys):
    clock = SimpleNamespace(monotonic=iter([0, 1, 31, 61, 161, 261]).__next__)
    monkeypatch.setattr(console, "time", clock)
    progress = console.StepProgress(0, 8)
    for full in (False, False, False, True, True):
        progress.advance(1, 1.0, full)
    filling, _, full = capsys.readouterr().out.splitlines()
    assert "02:30 left (a low guess" in filling
    assert full.endswith("05:00 left")


def summary(capsys, folder, **changes):
    content = results({"name": "photos", "classes": 2, "tasks": 1, "image_size": 8})
    content |= {"overall_accuracy": 0.85, "balanced_accuracy": 0.85, "test_images": 20}
    console.show_results(content | changes, folder)
    return capsys.readouterr().out.replace(str(folder), "")


def test_the_summary_of_one_task_has_counts_sizes_and_files(tmp_path, capsys):
    (tmp_path / "model.tflite").write_bytes(bytes(2500))
    (tmp_path / "report.html").touch()
    said = summary(capsys, tmp_path, state_bytes={"weights": 133_222_020})
    low, high = binomtest(17, 20).proportion_ci(method="wilson")
    assert f"85.0% (17 of 20; 95% interval {low:.1%} to {high:.1%})" in said
    assert "133 MB" in said
    assert "report.html (0 B), model.tflite (2.5 kB)" in said
    assert not re.search("(?i)task|forgetting|bytes|exemplar|not tested", said)


def test_the_summary_names_the_classes_that_were_not_tested(tmp_path, capsys):
    said = summary(capsys, tmp_path, classes=["cat", "dog"], class_accuracy={"cat": 0.85})
    assert re.search(r"Not tested +'dog'\.", said)
