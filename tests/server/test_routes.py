import dataclasses
import errno
import io
import json
import os
import re
import threading
import zipfile
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from ai_edge_litert.interpreter import Interpreter
from prometheus_client.parser import text_string_to_metric_families

from gps_keras import ImageClassifier, edit, learn
from gps_keras.classifier import folder
from tests.classifier.pets import assert_alike, pictures, write
from tests.server.servers import ROOT, Client, in_thread, png, pngs

PETS = {"cat": 6, "dog": 6}
PROBES = [png(kind, 900) for kind in ("dog", "cat", "fox")]


def answers(model):
    return [dataclasses.asdict(each) for each in model.predict(PROBES)]


def test_it_predicts_what_the_library_does(client, pets):
    found = client.predict(PROBES).json()
    assert found == answers(ImageClassifier.load(pets))
    assert [each["label"] for each in found[:2]] == ["dog", "cat"]
    assert [each["known"] for each in found] == [True, True, False]


def test_it_obeys_the_costs_and_gives_the_estimate(client, pets):
    assert edit.main(["edit", f"--model={pets}", "--costs=cat=1e6,dog=1e-6"]) == 0
    model = ImageClassifier.load(pets)
    assert client.predict(PROBES).json() == answers(model)
    assert [each["label"] for each in answers(model)] == ["cat"] * 3
    assert client.get("/estimate").json() == model.estimate()


def test_a_lesson_is_on_disk_and_counts_once(client, pets):
    expected = ImageClassifier.load(pets)
    expected.learn(foxes := pngs("fox", range(4)), "fox")
    rest = {"relabelled": 0, "classes": PETS | {"fox": 4}, "notes": []}
    rest["revision"] = expected.revision
    assert client.learn(foxes, "fox").json() == {"learned": 4, "skipped": 0} | rest
    assert_alike(ImageClassifier.load(pets), expected)
    listed = folder.manifest(pets)
    assert client.learn(foxes, "fox").json() == {"learned": 0, "skipped": 4} | rest
    assert folder.manifest(pets) == listed


def test_undo_goes_back_to_the_very_answers_and_revision(client, pets):
    def state():
        return client.predict(PROBES).json(), client.get("/health").json()["revision"]

    answers, first = before = state()
    assert {each["revision"] for each in answers} == {first}
    assert client.get("/undo").json() == {"revision": first, "steps": 0, "change": None}
    part = client.learn(pngs("fox", range(2)), "fox").json()["revision"]
    rest = {"label": "fox", "continues": part}
    last = client.upload("/learn", [png("cat", 0)], data=rest).json()["revision"]
    words = "Learnt 2 images of 'fox'. Moved 1 image from 'cat' to 'fox'."
    assert client.get("/undo").json() == {"revision": last, "steps": 1, "change": words}
    assert state()[1] == last not in (first, part)
    assert "changed meanwhile" in client.post("/undo", data={"revision": part}).text
    for _ in range(2):
        undone = client.post("/undo", data={"revision": last}, headers={"Idempotency-Key": "1"})
        assert (undone.json()["classes"], undone.json()["revision"]) == (PETS, first)
    assert state() == before
    assert client.post("/undo").status_code == 400
    assert [x["through"] for x in folder.history(pets)] == ["python", *["serve"] * 3]
    assert "cannot be undone" in client.post("/forget", data={"label": "cat"}).json()["notes"][0]


def test_prometheus_reads_what_was_asked_and_taught(client):
    found = client.predict(PROBES).json()
    for _ in range(2):
        client.learn(
            [png("cat", 0), *pngs("dog", [0, 7, 8])], "dog", headers={"Idempotency-Key": "1"}
        )
    client.get("/what-a-client-wrote")
    families = text_string_to_metric_families(text := client.get("/metrics").text)
    values = {
        (x.name.removeprefix("gps_keras_"), *x.labels.values()): x.value
        for family in families
        for x in family.samples
    }
    totals = ("predictions", "known", "learned", "corrections")
    assert [values[f"{name}_total",] for name in totals] == [3, 2, 2, 1]
    assert values["novelty_sum",] == pytest.approx(sum(each["novelty"] for each in found))
    assert (
        values["requests_total", "/learn", "200"] == values["request_seconds_count", "/learn"] == 2
    )
    assert (values["requests_total", "other", "404"], "client" in text) == (1, False)


def test_a_correction_moves_the_image(client):
    assert client.learn([png("cat", 0)], "dog").json()["relabelled"] == 1
    assert client.classes() == {"cat": 5, "dog": 7}


def test_each_image_may_have_its_own_label(client):
    images = [png("fox", 0), png("owl", 0), png("fox", 1)]
    assert "3 images and 2 labels" in client.learn(images, ["fox", "owl"]).json()["detail"]
    client.learn(images, ["fox", "owl", "fox"])
    assert client.classes() == PETS | {"fox": 2, "owl": 1}


def test_classes_are_renamed_joined_and_removed(client, pets):
    client.learn(pngs("fox", range(3)), "fox")
    steps = [
        ("/rename", {"old": "cat", "new": "lion"}, {"lion": 6, "dog": 6, "fox": 3}),
        ("/rename", {"old": "fox", "new": "dog"}, {"lion": 6, "dog": 9}),
        ("/forget", {"label": "dog"}, {"lion": 6}),
        ("/forget", {"label": "lion"}, {}),
    ]
    for route, fields, classes in steps:
        assert client.post(route, data=fields).json()["classes"] == classes
        assert ImageClassifier.load(pets).classes == classes
    gone = client.post("/forget", data={"label": "lion"})
    assert (gone.status_code, "no class 'lion'" in gone.text) == (400, True)


def test_an_empty_model_says_what_it_needs(empty):
    with in_thread(empty) as client:
        assert client.classes() == {}
        for refused in (client.predict(PROBES), client.get("/export/litert")):
            assert (refused.status_code, "Teach it" in refused.text) == (400, True)
        client.learn([png("cat", 0)], "cat")
        assert "too few images" in json.loads(client.predict(PROBES).headers["Notes"])[0]


@pytest.mark.parametrize("bad", [b"", b"words", png("fox", 9)[:200]], ids=len)
def test_one_bad_image_teaches_nothing_and_is_named(client, bad):
    images = [*pngs("fox", range(70)), ("the bad one.png", bad), png("fox", 70)]
    for refused in (client.learn(images, "fox"), client.predict(images)):
        assert refused.status_code == 400
        assert refused.json()["detail"].startswith("Cannot read the image the bad one.png: ")
        assert refused.json()["detail"].endswith("Replace it, or leave it out.")
    assert client.classes() == PETS


@pytest.mark.parametrize(("label", "status"), [([], 422), ("", 400), (" ", 400), ("Cat", 400)])
def test_a_bad_label_gets_a_sentence(client, label, status):
    refused = client.learn(PROBES, label)
    assert (refused.status_code, refused.json()["detail"][-1]) == (status, ".")
    assert client.classes() == PETS


def test_an_upload_that_is_cut_short_teaches_nothing(client):
    part = b'--b\r\nContent-Disposition: form-data; name="%s\r\n\r\n%s\r\n'
    body = part % (b'label"', b"fox")
    body += b"".join(part % (b'images"; filename="a.png"', x) for x in pngs("fox", range(3)))
    headers = {"Content-Type": "multipart/form-data; boundary=b"}
    assert client.post("/learn", data=body[:-100], headers=headers).status_code == 400
    assert client.classes() == PETS
    assert client.post("/learn", data=body + b"--b--\r\n", headers=headers).json()["learned"] == 3


def test_it_shares_its_folder_with_the_commands(client, pets, tmp_path):
    expected, photos = ImageClassifier.load(pets), write(tmp_path / "photos", ["owl"], range(6))
    with ThreadPoolExecutor(1) as pool:
        lessons = pool.map(lambda n: client.learn([png("fox", n)], "fox"), range(12))
        for file in (photos / "owl").iterdir():
            assert learn.main(["", f"--model={pets}", "--label=owl", str(file)]) == 0
        assert all(lessons)
    assert edit.main(["", f"--model={pets}", "--forget=cat"]) == 0
    expected.learn(pngs("fox", range(12)) + pngs("owl", range(6)), ["fox"] * 12 + ["owl"] * 6)
    expected.forget(["cat"])
    assert client.classes() == {"dog": 6, "fox": 12, "owl": 6}
    assert_alike(ImageClassifier.load(pets), expected)


def test_predictions_go_on_while_a_lesson_is_written(client, monkeypatch):
    before, write = client.predict(PROBES).json(), folder.write
    writing, may_write = threading.Event(), threading.Event()

    def slowly(*arguments):
        writing.set()
        may_write.wait(60)
        return write(*arguments)

    monkeypatch.setattr(folder, "write", slowly)
    with ThreadPoolExecutor(1) as pool:
        lesson = pool.submit(Client(client.port).learn, pngs("fox", range(6)), "fox")
        assert writing.wait(60)
        assert (client.predict(PROBES).json(), client.classes()) == (before, PETS)
        assert not lesson.done()
        may_write.set()
    assert client.predict(PROBES).json()[2]["label"] == "fox"


def test_an_answer_comes_from_one_state_of_the_model(client, pets):
    lessons = [(pngs(("fox", "owl")[n % 2], [n, n + 50]), f"new {n % 5}") for n in range(12)]
    model = ImageClassifier.load(pets)
    states = [answers(model)] + [model.learn(*each) and answers(model) for each in lessons]
    seen = []
    with ThreadPoolExecutor(1) as pool:
        taught = pool.submit(lambda: [Client(client.port).learn(*each) for each in lessons])
        while not taught.done():
            seen.append(states.index(client.predict(PROBES).json()))
    assert seen == sorted(seen)
    assert client.predict(PROBES).json() == states[-1]


def test_a_lesson_that_cannot_be_stored_is_not_acknowledged(client, monkeypatch):
    def full(*_):
        raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr(os, "fsync", full)
    refused = client.learn(PROBES, "fox")
    assert refused.status_code == 503
    assert re.match("Cannot write to .*No space left", refused.json()["detail"])
    assert client.classes() == PETS


def test_a_folder_that_is_gone_or_damaged_is_the_servers_fault(client, pets):
    aside = pets.rename(pets.with_name("aside"))
    for refused in (client.predict(PROBES), client.learn(PROBES, "fox")):
        assert (refused.status_code, str(pets) in refused.text) == (503, True)
    assert not pets.exists()
    listed = (aside.rename(pets) / "model.json").read_bytes()
    (pets / "model.json").write_bytes(listed[:50])
    assert client.predict(PROBES).status_code == 503
    (pets / "model.json").write_bytes(listed)
    assert client.classes() == PETS


@pytest.mark.slow
def test_a_downloaded_export_runs(client):
    archive = zipfile.ZipFile(io.BytesIO(client.get("/export/litert").content))
    names = (facts := json.loads(archive.read("model.classes.json")))["class_names"]
    assert facts["revision"] == client.get("/health").json()["revision"]
    run = Interpreter(model_content=archive.read("model.tflite")).get_signature_runner()
    for kind in PETS:
        assert names[run(images=np.stack(pictures(kind, [900])))["scores"].argmax()] == kind
    client.post("/rename", data={"old": "cat", "new": "two\nlines"})
    refused = client.get("/export/mediapipe")
    assert refused.status_code == 400
    assert refused.json()["detail"].startswith("mediapipe cannot hold the class name")


def test_the_server_knows_nothing_of_how_a_model_works():
    files = [ROOT / "gps_keras/serve.py", *ROOT.glob("gps_keras/server/*.py")]
    source = "".join(file.read_text("utf-8") for file in files)
    assert not re.search(r"(import|from) (numpy|keras|gps_keras\.(core|methods\.b|lda))", source)
