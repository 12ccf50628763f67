import json
import os
import re
import subprocess
import sys
from pathlib import Path

import pytest
from PIL import Image

from tests.helpers import patterned

TEXT = (Path(__file__).parents[2] / "docs/tutorial.md").read_text("utf-8")
CLASSES = ["cardboard", "glass", "metal", "paper", "plastic", "trash"]


@pytest.mark.pretrained
def test_its_commands_go_from_photos_to_a_shipped_model(tmp_path):
    for label, name in enumerate(CLASSES):
        (folder := tmp_path / "dataset-resized" / name).mkdir(parents=True)
        for number, image in enumerate(patterned([label] * 10, 24, seed=label)):
            Image.fromarray(image).save(folder / f"{name}{number}.jpg")
    path = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
    printed = [
        subprocess.check_output(
            ["bash", "-ec", code] if language == "sh" else [sys.executable, "-c", code],
            cwd=tmp_path,
            env={**os.environ, "PATH": path},
            text=True,
        )
        for language, code in re.findall(r"```(sh|python)\n(.*?)```", TEXT, re.DOTALL)
    ]
    assert re.search(r"glass1.jpg +1 +glass", printed[3])
    assert printed[-2].startswith("plastic ")
    assert re.search(r"model_float16.tflite has [\d,]+ bytes, and agrees", printed[-1])
    results = json.loads((tmp_path / "runs/second/results.json").read_text())
    assert sorted(results["classes"]) == CLASSES
    assert results["earlier_classes"]["after"] >= 0.75
