"""Times what a user of a model waits for, and shows how `learn` grows with the photos.

Usage: python tools/benchmark_model.py [--encoder=NAME] [--photos=500] [--parts=...]

Run it on an idle machine. docs/speed.md explains the figures.
"""

import json
import os
import re
import statistics
import subprocess
import sys
import tempfile
import time
from collections.abc import Sequence
from pathlib import Path

import numpy as np
import psutil
import requests
from absl import app, flags
from PIL import Image

FLAGS = flags.FLAGS
flags.DEFINE_string("encoder", "dinov2_small", "As for learn.")
flags.DEFINE_integer("image_size", None, "As for learn.")
flags.DEFINE_integer("photos", 500, "What the model learns first.", lower_bound=20)
flags.DEFINE_integer("commands", 100, "How many commands then add one photo each.", lower_bound=1)
flags.DEFINE_list("parts", "python,commands", "Any of python, commands, server and growth.")
flags.DEFINE_string("scratch", None, "Keep the model here, so that a later call need not learn it.")

_CLASSES, _ROUNDS = 10, 9


def write_photos(folder: Path, numbers: range) -> list[Path]:
    files = [folder / str(number % _CLASSES) / f"{number}.jpg" for number in numbers]
    for number, file in zip(numbers, files, strict=True):
        file.parent.mkdir(parents=True, exist_ok=True)
        pixels = np.random.default_rng(number).integers(0, 256, (24, 32, 3), dtype="uint8")
        Image.fromarray(pixels).resize((512, 384)).save(file)
    return files


def command(name: str, *arguments: object) -> dict[str, float]:
    return measured("-m", f"gps_keras.{name}", *arguments)


def measured(*arguments: object) -> dict[str, float]:
    """Python's CPU seconds and its peak of resident megabytes."""
    program = [sys.executable, *map(str, arguments)]
    process = subprocess.Popen(program, stdout=subprocess.DEVNULL)
    _, status, usage = os.wait4(process.pid, 0)
    if status:
        sys.exit(f"{program} failed.")
    return {"cpu_seconds": usage.ru_utime + usage.ru_stime, "peak_mb": usage.ru_maxrss / 1e3}


def megabytes(folder: Path) -> float:
    return sum(file.stat().st_size for file in folder.iterdir()) / 1e6


def in_python(place: Path, more: Sequence[Path]) -> dict[str, float]:
    from gps_keras import ImageClassifier

    model, alone, both = ImageClassifier.load(place), [], []
    model.predict(more[0])
    for file in more[1 : _ROUNDS + 1]:
        start = time.perf_counter()
        model.predict(more[0])
        middle = time.perf_counter()
        model.learn(file, file.parent.name)
        model.predict(more[0])
        alone.append(middle - start)
        both.append(time.perf_counter() - middle)
    predicting, learning = map(statistics.median, (alone, both))
    return {"predict": predicting, "learn_and_predict": learning, "ratio": learning / predicting}


def as_a_program(place: Path, photo: Path) -> dict[str, float]:
    """A whole program that imports the class, loads the model and asks once."""
    script = "import sys; from gps_keras import ImageClassifier\n"
    script += "ImageClassifier.load(sys.argv[1]).predict(sys.argv[2])"
    runs = [measured("-c", script, place, photo) for _ in range(_ROUNDS)]
    return {name: statistics.median(run[name] for run in runs) for name in runs[0]}


def as_commands(place: Path, more: Sequence[Path]) -> dict[str, float]:
    model, before = f"--model={place}", megabytes(place)
    asked = [command("predict", model, more[0]) for _ in range(_ROUNDS)]
    taught = [
        command("learn", model, f"--label={x.parent.name}", x) for x in more[: FLAGS.commands]
    ]
    return {
        "predict_cpu_seconds": statistics.median(x["cpu_seconds"] for x in asked),
        "learn_cpu_seconds": statistics.median(x["cpu_seconds"] for x in taught),
        "folder_mb": before,
        "added_mb": megabytes(place) - before,
    }


def in_a_server(place: Path, more: Sequence[Path]) -> dict[str, float]:
    """The server's CPU time for a one-photo lesson and the next prediction, and what it wrote."""
    program = [sys.executable, "-m", "gps_keras.serve", f"--model={place}", "--port=0"]
    seconds, written, before = [], [], megabytes(place)
    with psutil.Popen(program, stdout=subprocess.PIPE, text=True) as server:
        try:
            [address] = re.findall(r"http://\S+", server.stdout.readline())
            for file in more:
                start, had = sum(server.cpu_times()[:2]), set(place.iterdir())
                form = {"images": file.read_bytes()}, {"label": file.parent.name}
                for route in ("learn", "predict"):
                    requests.post(address + route, form[1], files=form[0]).raise_for_status()
                seconds.append(sum(server.cpu_times()[:2]) - start)
                written.append(sum(x.stat().st_size for x in set(place.iterdir()) - had) / 1e6)
        finally:
            server.terminate()
    return {
        "first_cpu_seconds": seconds[0],
        "later_cpu_seconds": statistics.mean(seconds[1:]),
        "written_mb": statistics.mean(written[1:]),
        "added_mb": megabytes(place) - before,
    }


def main(_: Sequence[str]) -> None:
    def show(name: str, figures: dict[str, float]) -> None:
        print(name, json.dumps({key: round(x, 3) for key, x in figures.items()}), flush=True)

    def first_lesson(name: str, count: int) -> Path:
        write_photos(root / "photos", range(count))
        flags = [f"--model={root / name}", f"--encoder={FLAGS.encoder}"]
        flags += [f"--image_size={FLAGS.image_size}"] if FLAGS.image_size else []
        figures = command("learn", *flags, root / "photos")
        show(f"{count} photos", figures | {"folder_mb": megabytes(root / name)})
        return root / name

    def new_photos(count: int) -> list[Path]:
        start = time.time_ns()
        return write_photos(root / "more", range(start, start + count))

    with tempfile.TemporaryDirectory() as scratch:
        root = Path(FLAGS.scratch or scratch)
        place = first_lesson("model", FLAGS.photos)
        if "growth" in FLAGS.parts:
            first_lesson("larger", 10 * FLAGS.photos)
        if "commands" in FLAGS.parts:
            show("commands", as_commands(place, new_photos(FLAGS.commands)))
        if "server" in FLAGS.parts:
            show("server", in_a_server(place, new_photos(2 * _ROUNDS + 1)))
        if "python" in FLAGS.parts:
            show("program", as_a_program(place, new_photos(1)[0]))
            show("python", in_python(place, new_photos(_ROUNDS + 1)))


if __name__ == "__main__":
    app.run(main)
