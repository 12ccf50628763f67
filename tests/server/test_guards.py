import io
import json
import re
import struct
import zlib

import pytest
from PIL import Image

from gps_keras import InputError
from gps_keras.server import bodies, uploads
from gps_keras.server.access import site_of
from tests.server.servers import begun, in_thread, png

PETS, CAT = {"cat": 6, "dog": 6}, [png("cat", 900)]


def statuses(client, **options):
    """Of every route that the server lists, with nothing in the request."""
    paths = ["/openapi.json", *client.app.openapi()["paths"]]
    posts = {path for path, methods in client.app.openapi()["paths"].items() if "post" in methods}
    return {
        path: client.request("POST" if path in posts else "GET", path, **options).status_code
        for path in paths
    }


def claiming(width, height):
    """A small PNG whose header gives this size."""
    header = b"IHDR" + struct.pack(">II", width, height) + CAT[0][24:29]
    return CAT[0][:12] + header + struct.pack(">I", zlib.crc32(header)) + CAT[0][33:]


def test_every_route_but_health_needs_the_token(pets):
    with in_thread(pets, token="sésame") as client:
        wrong = ["", "Bearer", "Bearer sésam", "Bearer sésame!", "sésame", "Basic é", "Basic"]
        for header in wrong:
            found = statuses(client, headers={"Authorization": header.encode()})
            assert (found.pop("/health"), set(found.values())) == (200, {401})
        assert client.get("/").headers["WWW-Authenticate"].startswith("Basic ")
        bearer = {"Authorization": "Bearer sésame".encode(), "Host": "camera.example:8000"}
        for right in ({"headers": bearer}, {"auth": ("anyone", "sésame".encode())}):
            assert set(statuses(client, **right).values()) == {200, 400, 404, 422}
        # A browser sends the password that it remembers, whichever page asks.
        forged = bearer | {"Origin": "http://other.example"}
        assert client.learn(CAT, "cat", headers=forged).status_code == 403


@pytest.mark.parametrize(
    "headers",
    [
        {"Origin": "http://other.example"},
        {"Origin": "http://127.0.0.1:1"},
        {"Origin": "null"},
        {"Sec-Fetch-Site": "cross-site"},
        {"Sec-Fetch-Site": "same-site"},
    ],
    ids=str,
)
def test_another_site_can_neither_teach_nor_read(client, headers):
    found = statuses(client, headers=headers)
    assert (found.pop("/"), set(found.values())) == (200, {403})
    assert client.learn(CAT, "cat", headers=headers).status_code == 403
    assert client.classes() == PETS


def test_a_named_site_may_call_with_the_token_and_no_other(pets):
    site = {"Origin": "https://app.example", "Sec-Fetch-Site": "cross-site"}
    other = site | {"Origin": "https://app.example.org"}
    asking = {"Access-Control-Request-Method": "POST"}
    asking |= {"Access-Control-Request-Headers": "authorization,idempotency-key"}
    with in_thread(pets, token="secret", origins=[site["Origin"]]) as client:
        assert client.options("/learn", headers=site | asking).ok
        assert not client.options("/learn", headers=other | asking).ok
        refused = client.predict(CAT, headers=site)
        client.auth = "anyone", "secret"
        for answer, status in ((refused, 401), (client.predict(CAT, headers=site), 200)):
            assert answer.status_code == status
            assert answer.headers["Access-Control-Allow-Origin"] == site["Origin"]
            assert "Access-Control-Allow-Credentials" not in answer.headers
        stranger = client.learn(CAT, "cat", headers=other)
        assert stranger.status_code == 403
        assert "Access-Control-Allow-Origin" not in stranger.headers


def test_a_site_is_named_as_a_browser_names_it():
    assert site_of("HTTPS://App.Example:443/") == "https://app.example"
    assert site_of("http://[::1]:3000") == "http://[::1]:3000"
    for wrong in ("*", "null", "", "app.example", "https://*.example", "https://a.example/page"):
        with pytest.raises(InputError, match="Name one site"):
            site_of(wrong)


def test_its_own_page_may_ask_and_may_not_be_framed(client):
    for headers in ({"Origin": client.address}, {"Sec-Fetch-Site": "same-origin"}):
        assert client.predict(CAT, headers=headers).ok
    page = client.get("/")
    assert "frame-ancestors 'none'" in page.headers["Content-Security-Policy"]
    assert not re.search(r"https?:|innerHTML|insertAdjacentHTML", page.text)


def test_a_rebound_host_name_is_refused(client):
    for host in ("other.example", "localhost.other.example", "127.0.0.1.example:80", "0.0.0.0"):
        rebound = {"Host": host, "Origin": f"http://{host}", "Sec-Fetch-Site": "same-origin"}
        assert set(statuses(client, headers=rebound).values()) == {403}
    for host in ("localhost", "LOCALHOST:9000", "127.0.0.1", "[::1]", "[::1]:8000"):
        assert client.get("/classes", headers={"Host": host}).json() == PETS


def test_read_only_serves_predictions_alone(pets):
    with in_thread(pets, read_only=True) as client:
        open_routes = {
            path for path, status in statuses(client).items() if status not in (403, 404)
        }
        assert open_routes == {
            "/",
            "/classes",
            "/health",
            "/metrics",
            "/openapi.json",
            "/predict",
            "/settings",
        }
        assert client.predict(CAT).json()[0]["label"] == "cat"
        for route in ("/learn", "/learn/", "/%6cearn", "//learn", "/learn%0A", "/learn%00"):
            assert not client.upload(route, CAT, data={"label": "cat"}).ok
        assert client.post("/forget%0A", data={"label": "cat"}).status_code == 404
        assert client.get("/export/litert").status_code == 403
        assert client.classes() == PETS


def test_a_path_or_an_address_is_never_opened(client, tmp_path):
    (file := tmp_path / "cat.png").write_bytes(CAT[0])
    for place in (str(file), f"{client.address}/health"):
        for route in ("/predict", "/learn"):
            as_field = client.post(route, data={"images": place, "label": "cat"})
            assert (as_field.status_code, "as a file" in as_field.text) == (422, True)
            as_file = client.upload(route, [(place, place.encode())], data={"label": "cat"})
            assert (as_file.status_code, "not a JPEG" in as_file.text) == (400, True)


def test_names_stay_text(client, capsys):
    name = '<b>猫</b> "x"\r\nSet-Cookie: a=b\x1b[2J ../%s'
    taught = client.learn(CAT, name)
    renamed = client.post("/rename", data={"old": name, "new": name + "2"})
    predicted = client.predict(CAT)
    assert name + "2" in predicted.json()[0]["probabilities"]
    refused = client.learn([("<i>\x1b.png", b"no")], name)
    assert "<i>" in refused.json()["detail"]
    removed = client.post("/forget", data={"label": name + "2"})
    for response in (taught, renamed, predicted, refused, removed):
        assert response.headers["Content-Type"] == "application/json"
        assert "Set-Cookie" not in str(response.headers)
    log = capsys.readouterr().err.split("\n")[:-1]
    assert [(x.isprintable(), "猫" in x) for x in log] == [(True, n != 2) for n in range(4)]


def test_too_many_bytes_are_refused_before_they_are_sent(client):
    with begun(client, "/learn", bodies.MOST_BYTES + 1) as link:
        assert (refused := link.getresponse()).status == 413
        assert "256,000,000 bytes" in json.load(refused)["detail"]


def test_bytes_are_counted_where_no_length_is_stated(client, monkeypatch):
    monkeypatch.setattr(bodies, "MOST_BYTES", 5000)
    start = b'--b\r\nContent-Disposition: form-data; name="images"; filename="a"\r\n\r\n'
    headers = {"Content-Type": "multipart/form-data; boundary=b"}
    for padding, status in ((4000, 200), (5000, 413)):
        chunks = iter([start, CAT[0], bytes(padding), b"\r\n--b--\r\n"])
        assert client.post("/predict", data=chunks, headers=headers).status_code == status


def test_the_number_of_images_is_limited(client):
    assert len(client.predict(CAT * uploads.MOST_IMAGES).json()) == uploads.MOST_IMAGES
    for label in ("cat", ["cat"] * (uploads.MOST_IMAGES + 1)):
        refused = client.learn(CAT * (uploads.MOST_IMAGES + 1), label)
        assert (refused.status_code, "1,000 images" in refused.text) == (413, True)


@pytest.mark.filterwarnings("ignore::PIL.Image.DecompressionBombWarning")
def test_pixels_are_counted_before_any_is_decoded(client):
    for side in (8400, 10_000, 60_000):
        refused = client.learn([*CAT, ("huge.png", claiming(side, side))], "cat")
        assert (refused.status_code, "huge.png" in refused.text) == (413, True)
    refused = client.predict([claiming(8000, 8000)] * 16)
    assert (refused.status_code, "1,000,000,000 pixels" in refused.text) == (413, True)
    Image.new("RGB", (4032, 3024), (170, 80, 80)).save(from_a_phone := io.BytesIO(), "JPEG")
    assert client.learn([from_a_phone.getvalue()], "cat").json()["classes"] == PETS | {"cat": 7}
