import csv
import json
import re
import statistics
import subprocess
import sys

import matplotlib
import pytest
from markdown_it import MarkdownIt

from gps_keras import report
from tests.experiments.reports.reading import Html
from tests.experiments.reports.results import CIFAR, PHOTOS, TINY, results, write_runs

ONE_TASK = {**PHOTOS, "tasks": 1}
"""Quick to report on, since it has no charts."""


@pytest.fixture(autouse=True)
def in_a_folder_of_its_own(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def run(*arguments):
    return report.main(["report", *map(str, arguments)])


def contents(path):
    return {f.relative_to(path).as_posix(): f.read_bytes() for f in path.rglob("*") if f.is_file()}


def csv_rows(folder):
    with (folder / "report.csv").open(newline="", encoding="utf-8") as file:
        return list(csv.DictReader(file))


def html_of(folder):
    return Html((folder / "report.html").read_text(encoding="utf-8"))


@pytest.fixture(scope="module")
def study(tmp_path_factory):
    """A report that a process of its own wrote, with the modules that it imported."""
    root = tmp_path_factory.mktemp("study")
    write_runs(
        root / "runs",
        *(results(CIFAR, accuracy=a, seed=seed) for seed, a in enumerate([0.1, 0.12, 0.17])),
        results(CIFAR, "scr", 0.1, seconds=200),
        results(CIFAR, "iid", 0.5),
        results(CIFAR, "gps_plus", 0.3),
        results({**TINY, "complete": False}, accuracy=0.06, tasks=1),
        results({**TINY, "complete": False}, "scr", 0.04, tasks=1),
    )
    command = [sys.executable, "-X", "importtime", "-m", "gps_keras.report", "runs"]
    done = subprocess.run(command, cwd=root, capture_output=True, text=True, check=True)
    return root, {line.split("|")[-1].strip() for line in done.stderr.splitlines()}


def test_it_needs_neither_tensorflow_nor_pyplot(study):
    assert "matplotlib.figure" in study[1]
    assert not study[1] & {"tensorflow", "keras", "matplotlib.pyplot"}


def test_every_format_has_the_same_figures(study):
    folder = study[0] / "report"
    rows = {row["method"]: row for row in csv_rows(folder) if row["dataset"] == "cifar100"}
    deviation = statistics.stdev([10, 12, 17])
    names = ("runs", "accuracy", "accuracy_sd", "accuracy_ci95", "paper_accuracy", "forgetting")
    assert [float(rows["gps"][name]) for name in names] == pytest.approx(
        [3, 13, deviation, 4.303 * deviation / 3**0.5, 11.2, 9], rel=1e-3
    )
    plus = rows["gps_plus"]
    assert (plus["accuracy_sd"], plus["paper_accuracy"], plus["paper_gps_accuracy"]) == (
        ("", "", "11.2")
    )
    cells = ["gps", "100", "2", "13.0", "3.6", "± 9.0", "3", "11.2 ± 1.0"]
    assert "|".join(cells) in "|".join(html_of(folder).texts)
    assert " | ".join(cells) in (folder / "report.md").read_text(encoding="utf-8")
    assert " & ".join(cells).replace("±", r"$\pm$") in (folder / "report.tex").read_text()
    for name in ("report.md", "report.csv", "report.tex"):
        assert not re.search(rb"(?i)\bnan\b|/home/ada", (folder / name).read_bytes())


def test_the_pages_have_the_figures_that_the_runs_support(study):
    folder = study[0] / "report"
    page = html_of(folder)
    assert page.is_self_contained
    assert set(page.figures) == {
        *("Accuracy over tasks", "Accuracy matrices", "Accuracy against time"),
        *("The cost of training", "Gain against resolution"),
    }
    ratios = [text[:4] for text in page.figures["Gain against resolution"] if "." in text]
    assert ratios == ["1.30", "1.50"]
    links = re.findall(r"!\[.*\]\((.*)\)", (folder / "report.md").read_text(encoding="utf-8"))
    assert sorted(links) == sorted(name for name in contents(folder) if name.endswith(".svg"))


def test_the_output_depends_on_the_runs_alone(study, tmp_path):
    with matplotlib.rc_context({"font.size": 30, "text.usetex": True}):
        settings = matplotlib.rcParams.copy()
        assert run(*sorted((study[0] / "runs").iterdir(), reverse=True)) == 0
        assert matplotlib.rcParams.copy() == settings
    assert contents(tmp_path / "report") == contents(study[0] / "report")


def test_names_stay_text(tmp_path):
    name, method = "=<b>*a*</b> | [x](y) `c` _d_ &amp; 50%\x1b 猫", r"@$\frac$_{1}#~^"
    data = {**ONE_TASK, "name": name}
    write_runs(tmp_path / "runs", results(data), results(data, method, plugin="mine"))
    assert run("runs", "--title=<script>") == 0
    folder, shown = tmp_path / "report", name.replace("\x1b", r"\x1b")
    markdown = (folder / "report.md").read_text(encoding="utf-8")
    for page in (html_of(folder), Html(MarkdownIt().enable("table").render(markdown))):
        assert {"<script>", method, f"{shown}: 4 classes, 1 task, 16 px"} <= set(page.texts)
        assert not page.tags & {"script", "em", "code"}
    assert method in html_of(folder).figures["The cost of training"]
    assert {(row["dataset"], row["method"]) for row in csv_rows(folder)} == {
        (f"'{name}", "gps"),
        (f"'{name}", f"'{method}"),
    }
    latex = (folder / "report.tex").read_text(encoding="utf-8")
    assert r"@\$\textbackslash{}frac\$\_\{1\}\#\textasciitilde{}\textasciicircum{} &" in latex
    assert r"\&amp; 50\%" in latex


def test_a_large_table_gets_figures_for_each_budget(tmp_path):
    rates = [0.01 * i for i in range(1, 22)]
    many = [results(ONE_TASK, accuracy=rate, learning_rate=rate) for rate in rates]
    write_runs(tmp_path / "runs", *many, results(ONE_TASK, buffer=8))
    assert run("runs") == 0
    page = html_of(tmp_path / "report")
    assert set(page.figures) == {"Accuracy against time, K = 4", "The cost of training, K = 4"}
    legend = [text for text in page.figures["Accuracy against time, K = 4"] if "gps" in text]
    assert legend == [f"gps (learning_rate={rate})" for rate in rates[:0:-1]]
    assert "The best 20 of 21 rows." in "".join(page.texts)


def test_unfinished_and_damaged_runs_are_named_and_the_rest_reported(tmp_path, capsys):
    good = results(ONE_TASK)
    damaged = {
        "cut": json.dumps(good)[:40],
        "foreign": "[1, 2]",
        "newer": json.dumps({**good, "format_version": 99}),
        "bare": json.dumps({"format_version": 1}),
        "nan": json.dumps({**good, "average_end_accuracy": float("nan")}),
        "text": json.dumps({**good, "train_seconds": "long"}),
        "ragged": json.dumps({**good, "accuracy_matrix": [[0.1], [0.1, 0.2]]}),
        "hollow": json.dumps({**good, "accuracy_matrix": [[None]]}),
        "list": json.dumps({**good, "config": []}),
    }
    runs = tmp_path / "runs"
    write_runs(runs / "deep", good)
    for name, text in {**damaged, "going": None}.items():
        (runs / name).mkdir()
        (runs / name / ("results.json" if text else "run.json")).write_text(text or "{}")
    (runs / "deep" / "0" / "pictures.npz").write_text("cut short")
    (runs / "deep" / "loop").symlink_to(runs)
    assert run("runs", "runs/deep") == 0
    assert [row["runs"] for row in csv_rows(tmp_path / "report")] == ["1"]
    errors, page = capsys.readouterr().err, html_of(tmp_path / "report")
    assert len(errors.splitlines()) == len(damaged) + 2
    for name in [*damaged, "going", "deep/0/pictures.npz"]:
        assert f"Left out runs/{name}: " in errors
        assert f"runs/{name}" in page.texts
    assert str(tmp_path) not in "".join(page.texts)


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ([], "at least one"),
        (["nowhere"], "not a folder"),
        (["mine"], "no finished run"),
        (["runs", "--output_dir="], "is empty"),
        (["runs", "--output_dir=runs/0"], "a run's own folder"),
        (["runs", "--publish_dir=runs/0"], "a run's own folder"),
        (["runs", "--output_dir=mine"], "not from an earlier report"),
        (["runs", "--output_dir=mine/report.md/a"], "is a file"),
        (["runs", "--publish_dir=mine/report.md"], "is a file"),
    ],
)
def test_bad_input_is_refused_and_changes_nothing(tmp_path, capsys, arguments, cause):
    write_runs(tmp_path / "runs", results(ONE_TASK))
    (tmp_path / "mine").mkdir()
    (tmp_path / "mine" / "report.md").write_text("my notes")
    before = contents(tmp_path)
    assert run(*arguments) == 2
    assert cause in capsys.readouterr().err
    assert contents(tmp_path) == before


def test_a_second_report_replaces_only_its_own_files(tmp_path):
    write_runs(tmp_path / "runs", results(ONE_TASK), results(ONE_TASK, "scr"))
    figures = tmp_path / "report" / "figures"
    figures.mkdir(parents=True)
    (figures / "logo.svg").write_text("mine")
    assert run("runs") == 0
    assert len(contents(figures)) == 3
    assert run("runs/0/results.json") == 0
    assert contents(figures) == {"logo.svg": b"mine"}
    assert len(csv_rows(tmp_path / "report")) == 1


def test_published_copies_have_no_path_and_give_the_same_table(tmp_path, capsys):
    paths = {"plugin": "/home/ada/mine.py", "class_list": "C:\\Users\\ada\\names.txt"}
    write_runs(
        tmp_path / "runs",
        results(ONE_TASK),
        results(ONE_TASK, "mine", continue_from="/home/ada/first", **paths),
        results(ONE_TASK, holdout=0.5),
    )
    assert run("runs", "--publish_dir=public") == 0
    published = contents(tmp_path / "public")
    assert len(published) == 3
    assert {f"photos-{m}-k4-seed0/results.json" for m in ("gps", "mine")} < set(published)
    assert not any(re.search(rb"\bada\b", content) for content in published.values())
    assert run("public", "--output_dir=from_copies") == 0
    assert contents(tmp_path / "from_copies") == contents(tmp_path / "report")

    assert run("runs", "public", "--publish_dir=public") == 0
    assert [row["runs"] for row in csv_rows(tmp_path / "report")] == ["1"] * 3
    write_runs(tmp_path / "again", results(ONE_TASK, accuracy=0.9))
    assert run("again", "--publish_dir=public") == 2
    assert "but other results" in capsys.readouterr().err
    assert contents(tmp_path / "public") == published


@pytest.mark.parametrize(
    ("made_by", "in_csv", "in_table"),
    [
        ([("GPU", "b"), ("GPU", "b")], ("GPU", "b"), "| b |"),
        ([("GPU", None), ("GPU", None)], ("GPU", ""), "|"),
        ([("GPU", "b"), ("GPU", None)], ("GPU", "b unknown"), "| 3: b; 7: unknown |"),
        ([("GPU", "b"), ("CPU", "a")], ("GPU; CPU", "b a"), "| 3: GPU; 7: CPU | 3: b; 7: a |"),
    ],
)
def test_each_seed_keeps_its_own_device_and_commit(tmp_path, made_by, in_csv, in_table):
    runs = [
        {**results(ONE_TASK, seed=seed), "environment": {"device": device, "commit": commit}}
        for seed, (device, commit) in zip([3, 7], made_by, strict=True)
    ]
    write_runs(tmp_path / "runs", *reversed(runs))
    run("runs")
    (row,) = csv_rows(tmp_path / "report")
    assert (row["seeds"], row["devices"], row["commits"]) == ("3 7", *in_csv)
    lines = (tmp_path / "report/report.md").read_text(encoding="utf-8").splitlines()
    assert f"| gps | 3: 25.0, 7: 25.0 {in_table}" in lines


def test_a_table_s_note_has_only_the_settings_that_all_its_rows_share(tmp_path):
    write_runs(tmp_path / "runs", results(), results(method="er", encoder="patches", flip=False))
    assert run(tmp_path / "runs") == 0
    text = (tmp_path / "report/report.md").read_text(encoding="utf-8")
    assert "Settings of all rows: batch_size=10, learning_rate=0.1." in text
    assert "flip=False" in text
