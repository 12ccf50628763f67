"""Servers on loopback, and a client for them."""

import contextlib
import functools
import io
import re
import signal
import socket
import subprocess
import sys
import threading
from pathlib import Path

import requests
import uvicorn
from PIL import Image

from gps_keras.classifier.shared import SharedFolder
from gps_keras.server.app import make_app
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
def in_thread(place, token=None, read_only=False):
    """The app in this process, where a test can patch it. Yields a client."""
    app = make_app(SharedFolder(place), token, read_only)
    server = uvicorn.Server(uvicorn.Config(app, log_config=None, lifespan="off", ws="none"))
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
def as_command(place, *flags, port=0):
    """`gps-keras serve`, which SIGKILL ends. Yields a client, with the server as its `process`."""
    command = [sys.executable, "-m", "gps_keras.serve", f"--model={place}", f"--port={port}"]
    # Tests that run in a shell's background would hand down an ignored SIGINT.
    heeding = functools.partial(signal.signal, signal.SIGINT, signal.SIG_DFL)
    with subprocess.Popen(
        [*command, *flags], cwd=ROOT, stdout=subprocess.PIPE, preexec_fn=heeding
    ) as process:
        try:
            with Client(int(re.search(rb":(\d+)/ ", process.stdout.readline())[1])) as client:
                client.process = process
                yield client
        finally:
            process.kill()
