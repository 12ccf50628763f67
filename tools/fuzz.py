"""Fuzzes the reader of model.json, or those of label files. Anything but InputError is a finding.

Usage: pip install atheris; python tools/fuzz.py model|labels [-max_total_time=600] [FINDING]

The other arguments are libFuzzer's. It stops at a finding, and writes its input to a file.
"""

import contextlib
import copy
import csv
import io
import json
import shutil
import sys
import tempfile
import warnings
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import atheris
import numpy as np
from PIL import Image

with atheris.instrument_imports(include=["gps_keras"]):
    from gps_keras import ImageClassifier, InputError
    from gps_keras.classifier.given import labelled
    from gps_keras.data.reading import Reading
    from gps_keras.storage.run_folder import checksum

Target = Callable[[bytes], None]

_SAMPLE = Path(__file__).parents[1] / "tests/released/format4/frozen_model"
_ODD: list[Any] = [
    None,
    True,
    0,
    -1,
    3,
    9,
    0.5,
    10**30,
    1e308,
    float("nan"),
    "",
    "a",
    "\ud800",
    [],
    {},
]
_ODD += [[0], [[]], ["a", "a"], {"a": 1}, [{}], "../x", "a/1.png", "1.png"]
_ROWS = [{"file": f"{n}.png", "label": "ab"[n % 2], "split": "train"} for n in range(4)]


def _places(value: Any) -> Iterator[tuple[Any, Any]]:
    if isinstance(value, dict | list):
        for key in list(value) if isinstance(value, dict) else range(len(value)):
            yield value, key
            yield from _places(value[key])


def _altered(content: Any, data: bytes) -> Any:
    """Each two bytes replace or delete one value, since few changes of the text leave JSON."""
    content = copy.deepcopy(content)
    for place, choice in zip(data[:8:2], data[1:8:2], strict=False):
        if places := list(_places(content)):
            holder, key = places[place % len(places)]
            if choice < 200:
                holder[key] = copy.deepcopy(_ODD[choice % len(_ODD)])
            else:
                del holder[key]
    return content


def _model(root: Path, corpus: Path) -> Target:
    """The checksum is made right, as a stranger could."""
    text = (_SAMPLE / "model.json").read_bytes()
    (corpus / "text").write_bytes(b"\0" + text)
    photo = np.random.default_rng(0).integers(0, 256, (8, 8, 3), np.uint8)

    def target(data: bytes) -> None:
        shutil.rmtree(place := root / "model", ignore_errors=True)
        shutil.copytree(_SAMPLE, place)
        (place / "model.json").write_bytes(data[1:])
        with contextlib.suppress(ValueError, AttributeError, RecursionError, TypeError):
            content = (
                _altered(json.loads(text), data[1:]) if any(data[:1]) else json.loads(data[1:])
            )
            (place / "model.json").write_text(json.dumps(content | {"checksum": checksum(content)}))
        model = ImageClassifier.load(place)
        json.dumps([repr(model), model.classes, model.settings, model.costs])
        json.dumps(vars(model.predict(photo)[0]), allow_nan=False)
        model.learn(photo, "new")
        model.estimate()
        model.save(place)

    return target


def _labels(root: Path, corpus: Path) -> Target:
    """The first byte chooses the format."""
    (photos := root / "photos").mkdir()
    for row in _ROWS:
        Image.new("RGB", (2, 2)).save(photos / row["file"])
    choice = [{"result": [{"from_name": "c", "value": {"choices": ["a"], "taxonomy": [["b"]]}}]}]
    shapes = [
        _ROWS,
        {"train": _ROWS[:2], "test": _ROWS[2:]},
        {row["file"]: row["label"] for row in _ROWS},
        {name: [row[name] for row in _ROWS] for name in _ROWS[0]},
        [{"data": {"image": row["file"]}, "annotations": choice} for row in _ROWS[:2]],
    ]
    writer = csv.DictWriter(table := io.StringIO(), list(_ROWS[0]))
    writer.writeheader()
    writer.writerows(_ROWS)
    one_hot = "filename;a;b\n0.png;1;0\n1.png;0;1\n2.png;1;0\n"
    for number, seed in enumerate(
        [f"\0{table.getvalue()}", f"\0{one_hot}", f"\1{json.dumps(_ROWS)}"]
    ):
        (corpus / str(number)).write_text(seed)

    def target(data: bytes) -> None:
        kind, content = sum(data[:1]) % (2 + len(shapes)), data[1:]
        if kind > 1:
            content = json.dumps(_altered(shapes[kind - 2], content)).encode()
        (file := photos / ("labels.json" if kind else "labels.csv")).write_bytes(content)
        try:
            with labelled(photos, None, Reading()) as images:
                assert all(isinstance(x.class_name, str) for x in images.source.samples())
        finally:
            file.unlink()

    return target


def main() -> None:
    if (kind := "".join(sys.argv[1:2])) not in ("model", "labels"):
        sys.exit(__doc__)
    warnings.simplefilter("ignore")
    with tempfile.TemporaryDirectory() as root, tempfile.TemporaryDirectory() as corpus:
        target = (_model if kind == "model" else _labels)(Path(root), Path(corpus))

        def attempt(data: bytes) -> None:
            with contextlib.suppress(InputError):
                target(data)

        replays = any(not word.startswith("-") for word in sys.argv[2:])
        # atheris keeps the arrays whose comparisons it traces.
        atheris.Setup(
            [sys.argv[0], "-rss_limit_mb=12000", *sys.argv[2:], *([] if replays else [corpus])],
            attempt,
        )
        atheris.Fuzz()


if __name__ == "__main__":
    main()
