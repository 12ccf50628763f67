import json
import re
import shlex
import subprocess
import sys
from pathlib import Path

import pytest

from gps_keras import InputError, Method, register_method
from gps_keras.methods.plugins import load_plugin
from tests.helpers import write_classes

PAGE = (Path(__file__).parents[2] / "docs/methods.md").read_text(encoding="utf-8")


@pytest.mark.slow
def test_the_pages_method_trains_and_predicts_from_outside_the_package(tmp_path):
    (code,) = re.findall(r"```python\n(.*?)```", PAGE, re.DOTALL)
    assert len(code.splitlines()) < 60
    assert len(code.split("\n\n\n")[1].splitlines()) < 15  # The codec.
    (tmp_path / "mine.py").write_text(code)
    write_classes(tmp_path / "images", {"a": 0, "b": 1}, train=10, test=2, size=16)
    train, predict, _ = (shlex.split(line) for line in re.findall(r"^python (.*)", PAGE, re.M))

    def run(*arguments):
        command = [sys.executable, *arguments]
        return subprocess.run(command, cwd=tmp_path, capture_output=True, text=True)

    trained = run(*train, "--dataset=images", "--buffer=4")
    assert trained.returncode == 0, trained.stderr
    results = json.loads((tmp_path / "runs/light/results.json").read_text())
    assert (results["config"]["method"], results["memory"]["exemplars"]) == ("light", 16)
    assert len(json.loads(run(*predict, "--format=json").stdout)) == 24
    # The export needs no plug-in, and serves only while it is that of model.keras.
    (tmp_path / "runs/light/saved_model/fingerprint.pb").unlink()
    refused = run(*(part for part in predict if "plugin" not in part))
    assert (refused.returncode, "Give the --plugin" in refused.stderr) == (2, True)


@pytest.mark.parametrize("name", ["gps", "a,b", "../up", ""])
def test_a_name_must_be_new_and_plain(name):
    with pytest.raises(InputError):
        register_method(name, Method(print, 1))


@pytest.mark.parametrize("plugin", ["missing.py", "no.such.module", "some/folder", ".relative"])
def test_a_missing_plugin_is_named(plugin):
    with pytest.raises(InputError, match=re.escape(f"--plugin={plugin}")):
        load_plugin(plugin)
