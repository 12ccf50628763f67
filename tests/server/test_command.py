import importlib.util
import random
import signal
import socket
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import psutil
import pytest
import requests
import uvicorn

from gps_keras import ImageClassifier, serve
from gps_keras.classifier import folder
from tests.classifier.pets import SMALL, assert_alike, is_tidy, replayed
from tests.server.servers import Client, as_command, png, pngs


@pytest.fixture
def start(monkeypatch, capsys):
    """Runs the command up to where it would serve, and returns what it printed."""
    monkeypatch.delenv("GPS_KERAS_TOKEN", raising=False)
    monkeypatch.setattr(uvicorn.Server, "run", lambda *_: None)

    def start(place, *flags, status=0):
        assert serve.main(["", f"--model={place}", "--port=0", *flags]) == status
        return "".join(capsys.readouterr())

    return start


@pytest.mark.parametrize("host", ["0.0.0.0", "::", "", "0", "192.0.2.1", "localhost.example"])
def test_another_address_needs_a_token(start, pets, host, monkeypatch):
    asked = []

    def never_binds(address, **_):
        asked.append(address)
        raise OSError("not in a test")

    monkeypatch.setattr(socket, "create_server", never_binds)
    assert "Set --token" in start(pets, f"--host={host}", status=2)
    assert "Set --token" in start(pets, f"--host={host}", "--token= ", status=2)
    assert not asked
    start(pets, f"--host={host}", "--token=secret", status=2)
    monkeypatch.setenv("GPS_KERAS_TOKEN", "secret")
    start(pets, f"--host={host}", status=2)
    assert asked == [(host, 0)] * 2


def test_an_empty_token_is_refused(start, pets, monkeypatch):
    assert "token is empty" in start(pets, "--token=", status=2)
    monkeypatch.setenv("GPS_KERAS_TOKEN", "")
    assert "token is empty" in start(pets, status=2)


def test_it_makes_a_missing_model_and_starts_again_with_the_same_flags(start, tmp_path):
    for _ in range(2):
        assert "http://127.0.0.1:" in start(tmp_path / "new", *SMALL)
    assert ImageClassifier.load(tmp_path / "new").classes == {}
    assert "differs from the model" in start(tmp_path / "new", "--image_size=32", status=2)


def test_it_starts_from_a_copy_of_another_model(start, pets, tmp_path):
    start(tmp_path / "new", f"--continue_from={pets}")
    assert_alike(ImageClassifier.load(tmp_path / "new"), ImageClassifier.load(pets))


def test_it_starts_while_a_command_is_changing_the_model(start, pets):
    with folder.locked(pets):
        assert "Serving" in start(pets)


def test_a_start_that_fails_says_why_and_leaves_no_folder(start, tmp_path, monkeypatch):
    assert "There is no model" in start(new := tmp_path / "new", "--read_only", status=2)
    with socket.create_server(("127.0.0.1", 0)) as taken:
        assert "another --port" in start(new, f"--port={taken.getsockname()[1]}", status=2)
    monkeypatch.setattr(importlib.util, "find_spec", lambda name: None)
    assert '".[serve]"' in start(new, status=2)
    assert not new.exists()


def test_the_command_serves_on_loopback_without_tensorflow(pets):
    with as_command(pets, "--token=secret", "--read_only") as client:
        assert client.get("/classes").status_code == 401
        client.headers["Authorization"] = "Bearer secret"
        assert client.predict([png("dog", 900)]).json()[0]["label"] == "dog"
        assert client.learn([png("dog", 900)], "dog").status_code == 403
        server = psutil.Process(client.process.pid)
        assert {each.laddr.ip for each in server.net_connections()} == {"127.0.0.1"}
        assert not [x for x in server.memory_maps() if "tensorflow" in Path(x.path).parts]
        client.process.send_signal(signal.SIGINT)
        assert client.process.wait(60) == 128 + signal.SIGINT


class Teacher:
    """Teaches one class, three images per lesson."""

    def __init__(self, kind):
        self.kind, self.acknowledged = kind, 0

    def send(self, client, lesson):
        response = client.learn(pngs(self.kind, range(3 * lesson, 3 * lesson + 3)), self.kind)
        assert response.ok, response.text
        self.acknowledged = max(self.acknowledged, lesson + 1)
        return response.json()


@pytest.mark.slow
def test_twenty_kills_lose_no_acknowledged_lesson(pets, originals):
    teachers, delays, port = [Teacher("fox"), Teacher("owl")], random.Random(0), 0

    def repeat(step, going):
        with Client(port) as client, pytest.raises(requests.RequestException):
            while True:
                step(client)
                going.set()

    def predict(client):
        assert client.predict([png("cat", 0)]).json()[0]["label"] == "cat"

    steps = [predict, predict, *(lambda x, t=t: t.send(x, t.acknowledged) for t in teachers)]
    for kills in range(21):
        with as_command(pets, port=port) as client, ThreadPoolExecutor(len(steps)) as pool:
            port, classes = client.port, client.classes()
            for teacher in teachers:
                # The lesson that the kill interrupted is there in full, or not at all.
                done = teacher.acknowledged
                assert classes.get(teacher.kind, 0) in (3 * done, 3 * done + 3)
                assert not done or teacher.send(client, done - 1)["skipped"] == 3
                assert teacher.send(client, done)["classes"][teacher.kind] == 3 * done + 3
            if kills < 20:
                going = [threading.Event() for _ in steps]
                clients = pool.map(repeat, steps, going)
                all_going = all(each.wait(60) for each in going)
                time.sleep(delays.uniform(0, 0.3))
                client.process.send_signal(signal.SIGKILL)
                list(clients)
                assert all_going
    expected = ImageClassifier.load(originals / "pets")
    for teacher in teachers:
        expected.learn(pngs(teacher.kind, range(3 * teacher.acknowledged)), teacher.kind)
    assert_alike(ImageClassifier.load(pets), expected)
    assert (is_tidy(pets), replayed(pets)) == (True, expected.classes)
