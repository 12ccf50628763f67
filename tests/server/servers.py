"""Servers on loopback, and a client for them."""

import contextlib
import functools
import http.client
import io
import re
import signal
import socket
import subprocess
import sys
import threading
import time
from pathlib import Path

import requests
from PIL import Image

from gps_keras.classifier.shared import SharedFolder
from gps_keras.server.app import make_app
from gps_keras.server.connections import make_server
from tests.classifier.pets import picture

ROOT = Path(__file__).parents[2]


def png(kind, number):
    Image.fromarray(picture(kind, number)).save(file := io.BytesIO(), "PNG")
    return file.getvalue()


def pngs(kind, numbers):
    return [png(kind, number) for number in numbers]


class Client(requests.Session):
    def __init__(self, port):
        super().__init__()
        self.port, self.address, self.trust_env = port, f"http://127.0.0.1:{port}", False

    def request(self, method, route, **options):
        return super().request(method, self.address + route, **{"timeout": 300} | options)

    def upload(self, route, images, **options):
        """`images` are bytes, or pairs of a file name and bytes."""
        named = [x if isinstance(x, tuple) else (f"{n}.png", x) for n, x in enumerate(images)]
        return self.post(route, files=[("images", each) for each in named], **options)

    def learn(self, images, label, **options):
        return self.upload("/learn", images, data={"label": label}, **options)

    def predict(self, images, **options):
        return self.upload("/predict", images, **options)

    def classes(self):
        return self.get("/classes").json()


@contextlib.contextmanager
def in_thread(place, token=None, read_only=False, origins=()):
    """The app in this process, where a test can patch it. Yields a client."""
    app = make_app(SharedFolder(place, "serve"), token, read_only, origins=origins)
    server = make_server(app)
    with socket.create_server(("127.0.0.1", 0)) as listener:
        thread = threading.Thread(target=server.run, args=([listener],), daemon=True)
        with Client(listener.getsockname()[1]) as client:
            client.app = app
            thread.start()
            try:
                client.get("/health")
                yield client
            finally:
                server.should_exit = server.force_exit = True
                thread.join()


@contextlib.contextmanager
def as_command(place, *flags, port=0, under=(), cwd=ROOT):
    """`gps-keras serve`, which SIGKILL ends. Yields a client, with the server as its `process`."""
    command = [sys.executable, "-m", "gps_keras.serve", f"--model={place}", f"--port={port}"]
    # Tests that run in a shell's background would hand down an ignored SIGINT.
    heeding = functools.partial(signal.signal, signal.SIGINT, signal.SIG_DFL)
    with subprocess.Popen(
        [*under, *command, *flags], cwd=cwd, stdout=subprocess.PIPE, preexec_fn=heeding
    ) as process:
        try:
            with Client(int(re.search(rb":(\d+)/ ", process.stdout.readline())[1])) as client:
                client.process = process
                yield client
        finally:
            process.kill()


@contextlib.contextmanager
def begun(client, route, length=1000):
    """A request whose headers have been sent, and none of its body."""
    with contextlib.closing(http.client.HTTPConnection("127.0.0.1", client.port, 60)) as link:
        link.putrequest("POST", route)
        link.putheader("Content-Type", "multipart/form-data; boundary=b")
        link.putheader("Content-Length", length)
        link.endheaders()
        yield link


def until(condition):
    return any(condition() or time.sleep(0.02) for _ in range(1500))
