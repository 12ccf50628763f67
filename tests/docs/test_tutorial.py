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
        for number, image in enumerate(patterned([label] * 20, 24, seed=label)):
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
    assert re.findall(r"Learnt (\d+) new", printed[1]) == ["20"] * 3
    assert "from 'metal' to 'glass'" in printed[2]
    assert re.search(r"paper1.jpg +1 +paper", printed[3])
    assert re.search(r"plastic +15 +100.0%", printed[4])
    assert re.search(r"plastic +5 +100.0%", printed[5])
    assert "It gives the model's label on 20 of 20 photos" in printed[-1]
    classes = json.loads((tmp_path / "waste/model.json").read_text())["classes"]
    assert (sorted(classes), classes["plastic"]) == (["glass", "metal", "paper", "plastic"], 15)
