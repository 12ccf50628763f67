"""Exporting in another process, so that TensorFlow's memory is given back and answers go on."""

import os
import re
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

from gps_keras.classifier.shared import SharedFolder
from gps_keras.exporters.formats import FORMATS
from gps_keras.methods.plugins import load_plugin
from gps_keras.utils.errors import InputError
from gps_keras.utils.text import reason


def zipped_export(shared: SharedFolder, format: str, plugin: str) -> bytes:
    if not (names := shared.current().classes):
        raise InputError("This model has learnt nothing yet. Teach it some images first.")
    # Without -P it would import from the current folder, which may be a stranger's model.
    command, paths = [sys.executable, "-P", "-m", __name__], os.pathsep.join(sys.path)
    with tempfile.TemporaryDirectory() as scratch:
        out, why = Path(scratch, "export", f"model{FORMATS[format].suffix}"), Path(scratch, "why")
        done = subprocess.run(
            [*command, shared.place, out, format, plugin, why],
            env=os.environ | {"PYTHONPATH": paths},
            capture_output=True,
        )
        if not done.returncode:
            return Path(shutil.make_archive(str(out.parent), "zip", out.parent)).read_bytes()
        # It says nothing if it was killed, as happens when memory runs out.
        cause = why.read_text("utf-8") if why.exists() else f"It ended with {done.returncode}."
    if (bad := FORMATS[format].bad_name) and any(re.search(bad, name) for name in names):
        raise InputError(cause)
    raise OSError(f"The export failed. {cause}")


def _export(place: str, out: str, format: str, plugin: str, why: str) -> None:
    try:
        load_plugin(plugin)
        SharedFolder(Path(place)).current().export(out, format)
    except Exception as error:
        cause = str(error) if isinstance(error, InputError) else f"{reason(error)}."
        Path(why).write_text(cause, "utf-8", "backslashreplace")
        raise


if __name__ == "__main__":
    _export(*sys.argv[1:])
