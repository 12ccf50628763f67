"""Loads `gps-keras serve` with predictions on loopback, beside `predict` in this process.

Usage: python tools/benchmark_server.py [--requests=10000] [--encoder=patches] [flags]

Run it on an idle machine. Clients and server share its cores, so the clients do as little as they
can. It fails if any request does. Memory is the server's anonymous memory, on Linux.
"""

import contextlib
import http.client
import io
import itertools
import json
import re
import subprocess
import sys
import tempfile
import time
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import psutil
from absl import app, flags
from PIL import Image
from urllib3 import encode_multipart_formdata

from gps_keras import ImageClassifier

_REQUESTS = flags.DEFINE_integer("requests", 10_000, "In all.", lower_bound=10)
_CLIENTS = flags.DEFINE_integer("clients", 8, "Each sends when it has its answer.", lower_bound=1)
_IMAGES = flags.DEFINE_integer("images", 1, "Per request.", lower_bound=1)
_WIDTH = flags.DEFINE_integer("width", 640, "Of the 4:3 JPEG photos.", lower_bound=4)
_ENCODER = flags.DEFINE_string("encoder", "patches", "As for `learn`.")
_CLASSES, _PHOTOS, _ROUNDS = 10, 100, 10


def photo(number: int) -> bytes:
    """Its class's blobs of colour and its own, with enough grain to weigh what a photo does."""
    own, size = np.random.default_rng([1, number]), (_WIDTH.value, _WIDTH.value * 3 // 4)
    blobs = np.random.default_rng(number % _CLASSES).integers(0, 160, (6, 8, 3), np.uint8)
    blobs += own.integers(0, 70, blobs.shape, np.uint8)
    pixels = np.asarray(Image.fromarray(blobs).resize(size, Image.Resampling.BILINEAR))
    grain = own.integers(0, 20, (*pixels.shape[:2], 1), np.uint8)
    Image.fromarray(pixels + grain).save(file := io.BytesIO(), "JPEG", quality=85)
    return file.getvalue()


def client(port: int, forms: Sequence[tuple[bytes, str, list[str]]]) -> list[float]:
    """Each request's seconds, or NaN if it failed or gave other labels than the form has."""
    seconds = []
    with contextlib.closing(http.client.HTTPConnection("127.0.0.1", port, 300)) as link:
        for body, kind, labels in forms:
            start = time.perf_counter()
            try:
                link.request("POST", "/predict", body, {"Content-Type": kind})
                right = [each["label"] for each in json.load(link.getresponse())] == labels
            except (OSError, http.client.HTTPException, ValueError, TypeError):
                link.close()
                right = False
            seconds.append(time.perf_counter() - start if right else np.nan)
    return seconds


def measure(model: ImageClassifier, server: psutil.Popen, port: int) -> int:
    photos, clients = [photo(_PHOTOS + n) for n in range(_PHOTOS)], _CLIENTS.value
    labels = [each.label for each in model.predict(photos)]
    forms = []
    for first in range(_PHOTOS):
        rows = [(first + n) % _PHOTOS for n in range(_IMAGES.value)]
        fields = [("images", ("photo.jpg", photos[row])) for row in rows]
        forms.append((*encode_multipart_formdata(fields), [labels[row] for row in rows]))
    stream, seconds, memory, served, direct = itertools.cycle(forms), [], [], [], []
    # The two take turns, so that a change in the machine's pace reaches both.
    for part in np.array_split(range(_REQUESTS.value), _ROUNDS):
        sent, start = list(itertools.islice(stream, len(part))), time.perf_counter()
        with ThreadPoolExecutor(clients) as pool:
            for each in pool.map(
                client, [port] * clients, (sent[n::clients] for n in range(clients))
            ):
                seconds += each
        served.append(len(part) * _IMAGES.value / (time.perf_counter() - start))
        memory.append(server.memory_info().rss - server.memory_info().shared)
        start = time.perf_counter()
        model.predict(photos)
        direct.append(_PHOTOS / (time.perf_counter() - start))
    failures, ours, theirs = int(np.isnan(seconds).sum()), np.median(served), np.median(direct)
    median, tail = 1000 * np.nanpercentile(seconds, [50, 99])
    print(f"{len(seconds):,} requests from {clients} clients, {failures:,} failed")
    print(f"Per request: {_IMAGES.value} x {np.mean([*map(len, photos)]) / 1000:.0f} kB of JPEG")
    print("MB after each tenth:", *(f"{each / 1e6:.1f}" for each in memory))
    print(f"Milliseconds per request: median {median:.1f}, 99th percentile {tail:.1f}")
    print(f"Images per second: {ours:.1f} served, {theirs:.1f} by predict on {_PHOTOS} at once")
    print(f"Served as a share of predict: {ours / theirs:.0%}")
    return int(failures > 0)


def main(_: Sequence[str]) -> int:
    with tempfile.TemporaryDirectory() as scratch:
        model, place = ImageClassifier(encoder=_ENCODER.value), Path(scratch, "model")
        model.learn([*map(photo, range(_PHOTOS))], [n % _CLASSES for n in range(_PHOTOS)])
        model.save(place)
        command = [sys.executable, "-m", "gps_keras.serve", f"--model={place}", "--port=0"]
        with psutil.Popen(command, stdout=subprocess.PIPE, text=True) as server:
            try:
                [port] = re.findall(r":(\d+)/ ", server.stdout.readline())
                return measure(ImageClassifier.load(place), server, int(port))
            finally:
                server.terminate()


if __name__ == "__main__":
    app.run(main)
