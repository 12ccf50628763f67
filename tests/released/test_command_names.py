"""Runs each command with its released flags, and asks the server by its released routes."""

import contextlib
import csv
import io
import json
import re
import shutil
import subprocess
import sys
import zipfile
from pathlib import Path

import pytest
import requests

import gps_keras
from tests.helpers import write_classes
from tests.released.pins import Calls, as_flags, holds, listed, note, run, uses


@pytest.fixture
def common(files):
    return {"plugin": files / "idle.py", "flagfile": files / "flags.txt"}


@pytest.fixture
def model(taught, tmp_path):
    return shutil.copytree(taught, tmp_path / "model")


def results_in(folder):
    return json.loads((folder / "results.json").read_text())


def rows_of(owner, text):
    """A program may read columns by their place, so new ones must come last."""
    reader = csv.DictReader(io.StringIO(text))
    assert reader.fieldnames[: len(listed(owner))] == listed(owner)
    return [holds(owner, row) for row in reader]


@uses("main")
def test_main(finished):
    results = holds("results.json", results_in(holds("run folder", finished["output_dir"])))
    config = results["config"]
    assert {flag[2:] for flag in listed("main")} - set(config) == {"flagfile"}
    # --epochs does not apply to this method, and the other two are stored in another form.
    for name in finished.keys() - {"flagfile", "epochs", "method_args", "class_order"}:
        assert str(config[name]) == str(finished[name]), name
    assert config["method_args"]["margin"] == 0.25
    assert results["task_classes"] == [["c", "a"], ["b"]]


@uses("plug-ins")
def test_a_plug_in(files, finished):
    recipe = holds("recipe", json.loads((files / "recipe.json").read_text()))
    assert (recipe.pop("image_shape"), recipe.pop("classes")) == ([8, 8, 3], 3)
    assert recipe.items() <= finished.items()
    package = Calls("gps_keras", gps_keras)
    method = package.Method(print, 10)
    # plugin.py has registered one. A second would stay for the other tests of this process.
    with pytest.raises(gps_keras.InputError):
        package.register_method("no spaces", method)


@pytest.mark.slow
@uses("main, going on")
def test_main_goes_on_from_a_model(files, taught, tmp_path):
    run(
        "main",
        dataset=write_classes(tmp_path / "new", {"d": 3}),
        continue_from=taught,
        test_dataset=files / "photos",
        litert=True,
        quantize="float16",
        output_dir=tmp_path / "run",
    )
    results = results_in(holds("continued run folder", tmp_path / "run"))
    assert holds("continued results.json", results)["classes"] == ["a", "b", "d"]


@pytest.mark.slow
@uses("other state")
def test_main_runs_other_methods_and_counts_their_state(files, tmp_path):
    shared = {"encoder": files / "encoder.keras", "encoder_scaling": "0_1", "image_size": 8}
    sizes = {}
    for method, own in {
        "ewc": {"method_args": "strength=10,interval=20"},
        "ssd": {"method_args": "filters=4"},
        "iid": {"epochs": 2},
    }.items():
        flags = shared | own | {"method": method, "output_dir": tmp_path / method}
        run("main", dataset=files / "photos", **flags)
        counted = results_in(tmp_path / method)["state_bytes"]
        sizes |= {part: size for part, size in counted.items() if size}
    assert holds("state_bytes", sizes)


@uses("learn")
def test_learn(files, taught, reading, replaying, common, tmp_path):
    model, page, table = tmp_path / "model", tmp_path / "page.html", files / "table.csv"
    flags = {"continue_from": taught, "method_args": "filters=4", "report": page}
    printed = run("learn", table, model=model, format="json", **flags, **reading, **common)
    lesson = holds("learn's JSON", json.loads(printed))
    assert (lesson["learned"], lesson["skipped"], page.exists()) == (12, 25, True)
    assert lesson["classes"] == {"a": 13, "b": 12, "c": 12}
    holds("model folder", model)
    # The flag is read, and no cluster is sought.
    assert "Ray" in run("learn", table, model=model, ray_address="no port", status=2, **reading)

    photo = files / "photos/test/a/0.png"
    run("learn", photo, model=tmp_path / "replays", label="one", format="table", **replaying)
    assert gps_keras.ImageClassifier.load(tmp_path / "replays").classes == {"one": 1}


@uses("edit")
def test_edit(files, taught, model, common):
    stray = files / "photos/train/a/stray.png"
    run("edit", model=model, forget="b", forget_images=stray, rename="a", to="z", **common)
    assert gps_keras.ImageClassifier.load(model).classes == {"z": 12}
    run("edit", model=model, merge=taught)
    assert gps_keras.ImageClassifier.load(model).classes == {"a": 13, "b": 12}


@uses("predict")
def test_predict(files, taught, common):
    photo = files / "photos/test/b/0.png"

    def printed(format, **flags):
        return run("predict", photo, model=taught, top_k=2, format=format, **flags)

    [plain] = holds("predict's JSON", json.loads(printed("json", **common)))
    assert (plain["path"], plain["label"], len(plain["top"])) == (str(photo), "b", 2)
    holds("predict's JSON with confidence", json.loads(printed("json", confidence=True)))
    rows = rows_of("predict's CSV", printed("csv"))
    assert [(row["rank"], row["label"]) for row in rows] == [("1", "b"), ("2", "a")]
    assert rows_of("predict's CSV with confidence", printed("csv", confidence=True))
    table = run("predict", photo, files / "idle.py", model=taught, skip_unreadable=True)
    assert table.split()[:4] == listed("predict's CSV")


@uses("evaluate", "figures")
def test_evaluate(files, taught, reading, common, tmp_path):
    def printed(format, **flags):
        return run("evaluate", files / "table.csv", model=taught, format=format, **reading, **flags)

    figures = holds("figures", json.loads(printed("json", report=tmp_path / "page.html", **common)))
    assert figures["confusions"][0].items() >= {"true": "a", "predicted": "b", "images": 1}.items()
    assert (tmp_path / "page.html").exists()
    rows = rows_of("evaluate's CSV", printed("csv"))
    by_figure = holds("evaluate's CSV figures", {row["figure"]: row for row in rows})
    assert float(by_figure["accuracy"]["value"]) == figures["accuracy"]
    assert f"{figures['accuracy']:.1%}" in printed("table")


@pytest.mark.slow
@uses("export")
def test_export(files, taught, common, tmp_path):
    file, photos = tmp_path / "model.tflite", files / "photos/test/b"
    flags = {"format": "mediapipe", "quantize": "int8", "photos": photos}
    assert "6 of 6" in run("export", file, model=taught, **flags, **common)
    assert file.is_file()


@uses("sweep", "methods")
def test_sweep(files, reading, replaying, common, tmp_path):
    """Only plans, since tests/sweeps runs them. A plan seeks no cluster."""

    def plan(**flags):
        flags = reading | {"output_dir": tmp_path, "dry_run": True} | flags
        return run("sweep", **flags)

    table = files / "table.csv"
    for method in listed("methods"):
        frozen = {"encoder": "patches"} if method.startswith("slda") else {}
        assert f"--method={method}" in plan(datasets=table, methods=method, **frozen).split()
        note("methods", method)
    grid = plan(datasets=table, buffers="4,2/class", factors="2,4", seeds="0-1")
    assert {"--buffer=4", "--buffer=6", "--factor=4", "--seed=1"} <= set(grid.split())

    passed_on = {"tasks": 2, "first_task_classes": 2, "max_classes": 3, "max_per_class": 6}
    passed_on |= {"holdout": 0.25, "xla": "off", "checkpoint_seconds": 9, "quantize": "int8"}
    others = {"workers": 1, "cpus_per_run": 1, "gpus_per_run": 0, "retries": 0, "litert": True}
    others |= {"ray_address": "no port", "shuffle_classes": False, "class_order": "c,a,b"}
    shown = plan(dataset=table, **replaying, **passed_on, **others, **common)
    assert set(as_flags("sweep", passed_on)) <= set(shown.split())
    assert "--epochs=2" in plan(dataset=table, method="iid", epochs=2)
    assert "interval=2" in plan(dataset=table, method="ewc", method_args="interval=2")
    new, earlier = write_classes(tmp_path / "new", {"e": 5}), Path(__file__).parent / "format3/run"
    assert "--test_dataset" in plan(dataset=new, continue_from=earlier, test_dataset=table)


@uses("report")
def test_report(files, finished, tmp_path):
    flags = {"output_dir": tmp_path / "report", "publish_dir": tmp_path / "published"}
    flags |= {"title": "Trial", "pictures": False, "flagfile": files / "flags.txt"}
    run("report", finished["output_dir"], **flags)
    assert "Trial" in (holds("report folder", tmp_path / "report") / "report.md").read_text()
    assert len(list(tmp_path.glob("published/**/results.json"))) == 1


@contextlib.contextmanager
def serving(**flags):
    """Starts `serve` on loopback, and yields a function that sends it a request."""
    command = [sys.executable, "-m", "gps_keras.serve", *as_flags("serve", {"port": 0} | flags)]
    with (
        subprocess.Popen(command, cwd=Path(__file__).parents[2], stdout=subprocess.PIPE) as server,
        requests.Session() as session,
    ):

        def ask(verb, route, images=(), status=200, **fields):
            uploads = [("images", (file.name, file.read_bytes())) for file in images]
            answer = session.request(verb, address + route, data=fields, files=uploads, timeout=300)
            assert answer.status_code == status, answer.text
            note(verb, route)
            note(f"{verb} {route}", *fields, *dict(uploads))
            return answer

        try:
            address = re.search(r"http://127\.0\.0\.1:\d+", server.stdout.readline().decode())[0]
            session.trust_env = False
            if "token" in flags:
                session.headers["Authorization"] = f"Bearer {flags['token']}"
            yield ask
        finally:
            server.kill()


@uses("serve")
def test_serve(files, model):
    photos = sorted((files / "photos/train/c").iterdir())
    with serving(model=model, host="127.0.0.1", token="word", flagfile=files / "flags.txt") as ask:
        assert ask("GET", "/").headers["Content-Type"].startswith("text/html")
        ask("GET", "/health")
        settings = holds("answer of /settings", ask("GET", "/settings").json())
        # Only a slow test exports.
        assert {f"/export/{x}" for x in settings["formats"]} >= set(exports())
        assert any(x.startswith("/export/") for x in ask("GET", "/openapi.json").json()["paths"])

        lesson = holds("answer of /learn", ask("POST", "/learn", photos, label="c").json())
        assert (lesson["learned"], lesson["skipped"], lesson["relabelled"]) == (12, 0, 0)
        answer = ask("POST", "/predict", photos[:1])
        assert holds("answer of /predict", answer.json())[0]["label"] == "c"
        assert isinstance(json.loads(holds("headers of /predict", answer.headers)["Notes"]), list)
        holds("answer of /rename", ask("POST", "/rename", old="c", new="z").json())
        left = holds("answer of /forget", ask("POST", "/forget", label="a").json())["classes"]
        assert left == ask("GET", "/classes").json() == {"b": 12, "z": 12}
        holds("error", ask("POST", "/predict", [files / "idle.py"], status=400).json())


def exports():
    return [route for route in listed("GET") if route.startswith("/export/")]


@pytest.mark.slow
@uses("serve, other ways")
def test_serve_makes_a_model_exports_and_refuses_changes(
    files, taught, replaying, common, tmp_path
):
    with serving(model=tmp_path / "new", **replaying, **common) as ask:
        assert ask("GET", "/classes").json() == {}
    with serving(model=tmp_path / "copy", continue_from=taught, method_args="filters=4") as ask:
        for route in exports():
            assert zipfile.ZipFile(io.BytesIO(ask("GET", route).content)).namelist()
    with serving(model=taught, read_only=True) as ask:
        assert ask("GET", "/settings").json()["read_only"] is True
        ask("POST", "/forget", label="a", status=403)
