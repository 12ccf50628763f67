"""What an operator sees, and what a client may repeat."""

import re
import shutil
import sys
import tempfile

import pytest

from gps_keras import ImageClassifier, edit
from gps_keras.classifier import encoder
from gps_keras.data.cache import decoding
from gps_keras.data.io import images
from gps_keras.server import log
from gps_keras.utils.budget import Budget
from tests.helpers import use_small_encoders
from tests.server.servers import ROOT, as_command, in_thread, png, pngs

PETS, CAT = {"cat": 6, "dog": 6}, [png("cat", 900)]
STAMP = r"\d{4}-\d\d-\d\dT[\d:]{8}\S+ 127\.0\.0\.1"


def keyed(key):
    return {"headers": {"Idempotency-Key": key}}


def test_a_late_retry_undoes_nothing_even_after_a_restart(pets):
    requests = [
        lambda x: x.learn(CAT, "cat", **keyed("1")),
        lambda x: x.learn([png("dog", 0)], "dog", **keyed("skipped")),
        lambda x: x.learn(pngs("fox", [0]), "fox", **keyed("2")),
        lambda x: x.post("/rename", data={"old": "fox", "new": "owl"}, **keyed("3")),
        lambda x: x.post("/forget", data={"label": "owl"}, **keyed("4")),
    ]
    with in_thread(pets) as client:
        first = [send(client).json() for send in requests]
        client.learn([*CAT, png("dog", 0)], "owl")
    assert edit.main(["", f"--model={pets}", "--costs=cat=2"]) == 0
    with in_thread(pets) as client:
        for send, answer in zip(requests, first, strict=True):
            again = send(client).json()
            assert again["classes"] == {"cat": 6, "dog": 5, "owl": 2}
            assert again | (now := {"classes": 0, "notes": 0, "revision": 0}) == answer | now
        for other in (
            client.learn(CAT, "dog", **keyed("1")),
            client.learn(CAT * 2, "cat", **keyed("1")),
        ):
            assert (other.status_code, "another request" in other.text) == (400, True)


@pytest.mark.parametrize("kind", ["image/png", "application/x-www-form-urlencoded", None])
def test_predict_takes_a_bare_image(client, kind):
    found = client.post("/predict", data=CAT[0], headers={"Content-Type": kind})
    assert found.json() == client.predict(CAT).json()
    assert client.post("/learn", data=CAT[0], headers={"Content-Type": kind}).status_code == 415


def test_any_other_body_is_told_what_is_expected(client):
    for route in ("/predict", "/learn", "/rename", "/forget"):
        for body in ({"json": {"label": "cat"}}, {"data": b"words"}, {"data": {"a": "b"}}, {}):
            refused = client.post(route, **body)
            assert (refused.status_code in (415, 422), " form" in refused.text) == (True, True)


def test_health_fails_when_predictions_do(pets, monkeypatch, capsys):
    monkeypatch.setattr(encoder, "_key", lambda *_: object())
    [file] = pets.glob("*.tflite")
    whole = file.read_bytes()
    file.write_bytes(bytes(len(whole)))
    with in_thread(pets) as client:
        for answer in (client.predict(CAT), client.learn(CAT, "cat"), client.get("/health")):
            assert answer.status_code == 503
        assert str(pets) not in answer.text
        assert re.search(f"{STAMP} GET /health 503 {file} is damaged", capsys.readouterr().err)
        file.write_bytes(whole)
        assert client.get("/health").ok
        (pets / "model.json").unlink()
        assert client.get("/health").status_code == 503


@pytest.mark.parametrize(
    ("owner", "name", "error", "status"),
    [
        (images, "resize", MemoryError, 503),
        (encoder.Encoder, "features", MemoryError, 503),
        (encoder.ConvertedEncoder, "__call__", RuntimeError, 503),
        (encoder.Encoder, "features", ZeroDivisionError, 500),
    ],
    ids=range(4),
)
def test_our_failure_is_never_the_clients(client, monkeypatch, capsys, owner, name, error, status):
    def fail(*_):
        raise error

    monkeypatch.setattr(owner, name, fail)
    for answer in (client.predict(CAT), client.learn(CAT, "cat")):
        assert (answer.status_code, list(answer.json())) == (status, ["detail"])
    assert len(re.findall(rf"{STAMP} POST /\w+ {status}", capsys.readouterr().err)) == 2


def test_a_decoder_that_ran_out_of_memory_does_not_blame_the_file(client, monkeypatch):
    monkeypatch.setattr(decoding, "_BYTES_PER_PIXEL", 2**50)
    monkeypatch.setattr(decoding, "_DECODING_BYTES", 2**62)
    monkeypatch.setattr(decoding, "_budget", lambda: Budget(2**62))
    assert client.predict([CAT[0][:200]]).status_code == 503


def test_an_export_that_dies_is_our_failure(client, monkeypatch):
    monkeypatch.setattr(sys, "executable", shutil.which("false"))
    assert client.get("/export/onnx").status_code == 503


def test_a_large_upload_needs_no_temporary_folder(client, monkeypatch):
    monkeypatch.setattr(tempfile, "tempdir", "/missing")
    assert client.learn([CAT[0] + bytes(3_000_000)], "cat").ok


def test_a_flood_of_refusals_is_bounded_and_hides_no_change(pets, monkeypatch, capsys):
    monkeypatch.setattr(log, "LINES_A_MINUTE", 5)
    with in_thread(pets, token="sesame") as client:
        for _ in range(30):
            client.get("/classes?" + "x" * 5000, headers={"Authorization": "Bearer sesam"})
        client.post("/forget", data={"label": "cat"}, auth=("", "sesame"))
    said = capsys.readouterr().err
    assert 5 <= len(re.findall(f"{STAMP} GET /classes 401", said)) <= 10
    assert re.search(f"left out.*{STAMP} POST /forget 200 Removed 'cat'", said, re.S)
    assert "sesam" not in said


def test_a_method_that_trains_is_served(tmp_path, monkeypatch):
    use_small_encoders(monkeypatch)
    ImageClassifier("scr", image_size=16, buffer=20).save(tmp_path / "model")
    with in_thread(tmp_path / "model") as client:
        assert client.learn(pngs("cat", range(6)) + pngs("dog", range(6)), sorted([*PETS] * 6)).ok
        assert [x["label"] for x in client.predict([png(x, 900) for x in PETS]).json()] == [*PETS]
        assert "stored images are gone" in client.post("/forget", data={"label": "cat"}).text
        assert (client.get("/health").ok, client.classes()) == (True, {"dog": 6})


@pytest.mark.slow
def test_an_export_imports_nothing_from_the_current_folder(pets, tmp_path):
    for name in ("absl", "pickle", "signal", "gps_keras"):
        (pets / f"{name}.py").write_text(f"open({str(tmp_path / 'ran')!r}, 'w')")
    # As the installed program starts: without the current folder in its path.
    safely = ["env", f"PYTHONPATH={ROOT}", "sh", "-c", 'exec "$0" -P "$@"']
    with as_command(pets, under=safely, cwd=pets) as client:
        assert client.get("/export/litert").ok
    assert not (tmp_path / "ran").exists()
