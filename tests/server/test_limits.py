"""No client within the limits keeps another from its answer."""

import contextlib
import io
import re
import select
import signal
import socket
import struct
import threading
import time
import zlib
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest
from PIL import Image

from gps_keras import ImageClassifier
from gps_keras.server import app, bodies, connections, uploads
from tests.server.servers import Client, as_command, begun, png, until

CAT = [png("cat", 900)]


def encoded(image, format="PNG", **options):
    image.save(file := io.BytesIO(), format, **options)
    return file.getvalue()


def connected(client, stack, data=b""):
    link = stack.enter_context(socket.create_connection(("127.0.0.1", client.port), 30))
    link.sendall(data)
    return link


def is_closed(link):
    with contextlib.suppress(ConnectionError):
        while link.recv(2**16):
            pass
    return True


@pytest.mark.parametrize("busy", ["learn", "predict_each"])
def test_a_full_queue_refuses_at_once_and_holds_up_no_other(client, monkeypatch, busy):
    may_go, work = threading.Event(), getattr(ImageClassifier, busy)

    def slowly(model, files, *rest):
        assert len(files) == 1 or may_go.wait(60)
        return work(model, files, *rest)

    def send(_):
        with Client(client.port) as own:
            return own.upload(f"/{busy.removesuffix('_each')}", CAT * 2, data={"label": "cat"})

    monkeypatch.setattr(uploads, "_FEW_IMAGES", 1)
    monkeypatch.setattr(ImageClassifier, busy, slowly)
    with ThreadPoolExecutor(65) as pool:
        sent = [pool.submit(send, n) for n in range(65)]
        assert until(lambda: any(each.done() for each in sent))
        assert client.predict(CAT).ok
        [refused] = [each.result() for each in sent if each.done()]
        assert (refused.status_code, refused.headers["Retry-After"]) == (503, "1")
        may_go.set()
    assert sum(each.result().ok for each in sent) == 64


def test_uploads_that_drip_hold_no_place_and_are_given_up(client, monkeypatch):
    with contextlib.ExitStack() as stack:
        for _ in range(70):
            stack.enter_context(begun(client, "/predict"))
        assert client.predict(CAT).ok
    monkeypatch.setattr(bodies, "SECONDS_OF_SILENCE", 0.3)
    with begun(client, "/learn", 10_000) as link:
        while not select.select([link.sock], [], [], 0.02)[0]:
            link.send(b"-")
        assert link.getresponse().status == 408


@pytest.mark.parametrize(
    "said",
    [b"", b"GET /health HT", b"GET /health HTTP/1.1\r\nHost: localhost\r\n\r\nGET /"],
    ids=len,
)
def test_headers_have_a_deadline(client, monkeypatch, said):
    for module in (connections, bodies):
        monkeypatch.setattr(module, "SECONDS_FOR_HEADERS", 0.2)
    with contextlib.ExitStack() as stack:
        assert is_closed(connected(client, stack, said))


def test_large_bodies_leave_ram_for_small_ones(client, monkeypatch):
    monkeypatch.setattr(bodies, "_BUDGETS", {200_000: 1_000_000, float("inf"): 700_000})
    hold, sizes = bodies.Body.hold, []
    monkeypatch.setattr(bodies.Body, "hold", lambda own, n: hold(own, n) or sizes.append(n))
    with begun(client, "/predict", 700_000) as link:
        link.send(bytes(600_000))
        # A request that overtook this upload would have it refused instead.
        assert until(lambda: max(sizes, default=0) >= 600_000)
        assert client.predict([CAT[0] + bytes(300_000)]).status_code == 503
        assert client.predict([CAT[0] + bytes(150_000)]).ok
    assert until(lambda: client.predict([CAT[0] + bytes(300_000)]).ok)


def test_small_files_that_would_take_long_or_much_ram_are_refused(client):
    plain = encoded(Image.new("L", (64, 64)), "JPEG", progressive=True)
    scans = plain[:-2] + plain[plain.rindex(b"\xff\xda") : -2] * 200 + b"\xff\xd9"
    packed = b"iCCPa\0\0" + zlib.compress(bytes(900_000))
    chunk = (len(packed) - 4).to_bytes(4) + packed + zlib.crc32(packed).to_bytes(4)
    # An image of 16 px in one tile of a gigabyte.
    tags = {256: 16, 257: 16, 258: 8, 259: 8, 262: 1, 322: 2**15, 323: 2**15, 324: 8, 325: 9}
    tiled = b"".join(struct.pack("<HHII", tag, 4, 1, value) for tag, value in tags.items())
    for file, status, words in (
        (scans, 400, "100 scans"),
        (CAT[0][:33] + chunk * 300 + CAT[0][33:], 400, "too many chunks"),
        (b"II*\0\x08\0\0\0\x09\0" + tiled + bytes(4), 413, "70,000,000 pixels"),
        (encoded(Image.new("1", (1, 70_000))), 413, "65,535 on a side"),
    ):
        refused = client.predict([file])
        assert (refused.status_code, words in refused.text) == (status, True)
    assert client.predict([plain + b"\xff\xda" * 1000]).ok


def test_names_and_answers_are_limited(client, monkeypatch):
    assert client.learn(CAT, "x" * 255).ok
    for refused in (
        client.learn(CAT, "x" * 256),
        client.post("/rename", data={"old": "cat", "new": "x" * 256}),
    ):
        assert (refused.status_code, "255 characters" in refused.text) == (422, True)
    monkeypatch.setattr(app, "LARGEST_ANSWER", 5000)
    assert [client.predict(CAT * n).status_code for n in (5, 10)] == [200, 413]


@pytest.mark.slow
def test_silent_connections_and_a_dripping_upload_stop_neither_answers_nor_sigterm(pets, capfd):
    with (
        as_command(pets, under=["prlimit", "--nofile=256"]) as client,
        contextlib.ExitStack() as stack,
    ):
        for _ in range(300):
            connected(client, stack)
        assert client.get("/health", timeout=8).ok
        link = stack.enter_context(begun(client, "/predict", 10**8))
        assert client.predict(CAT).ok
        client.process.send_signal(signal.SIGTERM)
        with contextlib.suppress(ConnectionError):
            for _ in range(300):
                link.send(bytes(10_000))
                time.sleep(0.1)
        assert client.process.wait(5) == -signal.SIGTERM
    assert len(capfd.readouterr().err) < 2000


@pytest.mark.slow
def test_the_worst_requests_fit_in_2_gb_while_an_ordinary_client_is_answered(pets):
    side = int(uploads.MOST_PIXELS_IN_AN_IMAGE**0.5)
    (turned := Image.Exif())[0x0112] = 6
    cut_out = Image.new("RGBA", (side, side), (200, 60, 60, 128))
    giants = [
        encoded(cut_out, exif=turned, compress_level=1),
        encoded(cut_out, "WEBP", lossless=True, method=0, exif=turned),
        encoded(cut_out.convert("CMYK"), "JPEG", progressive=True, exif=turned),
    ]
    worst = [
        ("/predict", giants * 2),
        ("/learn", giants),
        ("/predict", [giants[0] + bytes(250_000_000)]),
        ("/learn", [CAT[0] + bytes(250_000)] * 1000),
        *[("/predict", [CAT[0] + bytes(1_000_000)] * 140)] * 3,
        *[("/predict", [encoded(cut_out.resize((4990, 4990)), "WEBP", method=0)])] * 6,
    ]

    def send(route, files):
        """Until the server has had room for it."""
        with Client(port) as own:
            for _ in range(100):
                with contextlib.suppress(OSError):
                    answer = own.upload(route, files, data={"label": "cat"})
                    assert "run out of RAM" not in answer.text
                    if answer.status_code != 503:
                        return answer.status_code
                time.sleep(2)
        return 503

    cap = ["prlimit", "--data=2000000000"]
    with as_command(pets, under=cap) as client, ThreadPoolExecutor(len(worst)) as pool:
        port, answered = client.port, 0
        sent = [pool.submit(send, *each) for each in worst]
        while not all(each.done() for each in sent):
            assert client.predict([png("dog", 900)]).json()[0]["label"] == "dog"
            assert client.get("/health").ok
            answered += 1
            time.sleep(0.1)
        assert ([each.result() for each in sent], answered > 10) == ([200] * len(sent), True)
        status = Path(f"/proc/{client.process.pid}/status").read_text()
        assert int(re.search(r"VmHWM:\s+(\d+)", status)[1]) * 1024 < 2e9
