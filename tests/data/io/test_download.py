import dataclasses
import hashlib
import socket
import types

import numpy as np
import pytest

from gps_keras.data import catalog, default_data_dir
from gps_keras.data.io import download
from gps_keras.data.io.download import Download, fetch
from gps_keras.utils.errors import InputError
from tests.data.miniatures import WNIDS, holds, load, noise, pack, write_tiny_imagenet

BODY = np.random.default_rng(0).bytes(400_000)


def at(url, body=BODY, name="set.zip"):
    return Download(f"{url}/{name}", "sha256", hashlib.sha256(body).hexdigest())


@pytest.fixture(autouse=True)
def pauses(server, monkeypatch):
    server.body, slept = BODY, []
    monkeypatch.setattr(download, "time", types.SimpleNamespace(sleep=slept.append))
    return slept


def test_passing_faults_are_tried_again_after_growing_pauses(server, tmp_path, pauses, monkeypatch):
    monkeypatch.setattr(download, "READ_SECONDS", 0.25)
    server.faults = ["503", "pause", "503"]
    assert fetch([at(server.url)], tmp_path).read_bytes() == BODY
    assert pauses == [1, 2, 4]
    server.faults = ["503"] * 6
    with pytest.raises(InputError, match="answered 503"):
        fetch([at(server.url, name="other.zip")], tmp_path)


def test_a_failure_of_tls_is_not_taken_for_being_offline(server, tmp_path, pauses):
    with pytest.raises(InputError, match="TLS failed"):
        fetch([at(server.url.replace("http", "https"))], tmp_path)
    assert pauses == []


@pytest.mark.parametrize(
    ("faults", "requests"), [([], 1), (["cut", "cut"], 3), (["cut", "no ranges"], 2)], ids=str
)
def test_a_download_survives_cuts(server, tmp_path, faults, requests):
    server.faults = list(faults)
    assert fetch([at(server.url)], tmp_path).read_bytes() == BODY
    assert len(set(server.starts)) == requests


def test_the_next_attempt_resumes(server, tmp_path):
    server.faults = ["cut"] + ["hang up"] * 6
    with pytest.raises(InputError, match="connection was cut"):
        fetch([at(server.url)], tmp_path)
    assert not (tmp_path / "set.zip").exists()
    assert fetch([at(server.url)], tmp_path).read_bytes() == BODY
    assert server.starts[-1] > 0


@pytest.mark.parametrize(
    ("fault", "body", "cause"),
    [(None, b"other", "wrong checksum"), ("page", BODY, "web page"), ("404", BODY, "404")],
    ids=["checksum", "page", "404"],
)
def test_a_bad_download_is_not_kept(server, tmp_path, fault, body, cause):
    server.faults, server.body = [fault], body
    with pytest.raises(InputError, match=cause):
        fetch([at(server.url)], tmp_path)
    assert [path for path in tmp_path.iterdir() if path.stat().st_size > 0] == []


def test_offline_says_which_file_to_put_where(closed_url, tmp_path):
    with pytest.raises(InputError, match="offline") as caught:
        fetch([at(closed_url)], tmp_path)
    assert f"{closed_url}/set.zip" in str(caught.value)
    assert str(tmp_path / "set.zip") in str(caught.value)


def test_a_silent_server_is_given_up_for_the_next(server, tmp_path, monkeypatch):
    monkeypatch.setattr(download, "READ_SECONDS", 0.1)
    with socket.create_server(("127.0.0.1", 0)) as silent:
        first = at(f"http://127.0.0.1:{silent.getsockname()[1]}", name="first.zip")
        assert fetch([first, at(server.url)], tmp_path).name == "set.zip"


def test_a_missing_set_is_fetched_once_even_if_data_dir_is_read_only(server, tmp_path, monkeypatch):
    train, test = noise(WNIDS, size=64), noise(WNIDS, size=64, seed=1)
    server.body = pack(write_tiny_imagenet(tmp_path / "set", train, test)).read_bytes()
    local = (at(server.url, server.body, "tiny-imagenet-200.zip"),)
    named = dataclasses.replace(catalog.NAMED_SETS["tiny_imagenet"], downloads=local)
    monkeypatch.setitem(catalog.NAMED_SETS, "tiny_imagenet", named)
    (shared := tmp_path / "shared").mkdir(mode=0o555)
    for _ in range(2):
        assert holds(load("tiny_imagenet", data_dir=shared), train, test)
    assert server.starts == [0]
    assert (default_data_dir() / "tiny-imagenet-200.zip").exists()
