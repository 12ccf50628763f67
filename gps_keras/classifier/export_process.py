"""Exporting in another process, so that TensorFlow's memory is given back and answers go on."""

import multiprocessing
import shutil
import tempfile
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

from gps_keras.classifier.shared import SharedFolder
from gps_keras.exporters.formats import FORMATS
from gps_keras.methods.plugins import load_plugin
from gps_keras.utils.errors import InputError
from gps_keras.utils.quiet import stderr_held_back
from gps_keras.utils.text import reason


def zipped_export(shared: SharedFolder, format: str, plugin: str) -> bytes:
    if not shared.current().classes:
        raise InputError("This model has learnt nothing yet. Teach it some images first.")
    with (
        tempfile.TemporaryDirectory() as scratch,
        ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as process,
    ):
        out = Path(scratch, "export", f"model{FORMATS[format].suffix}")
        try:
            process.submit(_export, shared.place, out, format, plugin).result()
        except (InputError, OSError):
            raise
        except Exception as error:
            # Also where the process was killed, as happens when memory runs out.
            raise OSError(f"The export failed: {reason(error)}.") from error
        return Path(shutil.make_archive(str(out.parent), "zip", out.parent)).read_bytes()


def _export(place: Path, out: Path, format: str, plugin: str) -> None:
    with stderr_held_back():
        load_plugin(plugin)
        SharedFolder(place).current().export(out, format)
