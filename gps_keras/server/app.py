"""The routes. Each hands its request to `ImageClassifier` in a thread, and answers in JSON."""

import asyncio
import json
import shutil
import subprocess
import sys
import tempfile
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Annotated, Any, Literal

from fastapi import FastAPI, Form, Response, UploadFile
from fastapi.responses import HTMLResponse

from gps_keras.data.io.messages import say
from gps_keras.server.guards import Guard, checked_files, explain_errors
from gps_keras.serving.formats import FORMATS
from gps_keras.teaching.classifier import ImageClassifier
from gps_keras.teaching.shared import SharedModel
from gps_keras.teaching.testing import Prediction
from gps_keras.utils import VERSION
from gps_keras.utils.errors import InputError
from gps_keras.utils.system import available_cores
from gps_keras.utils.text import counted, printable, some

_POLICY = (
    "default-src 'none'; script-src 'unsafe-inline'; style-src 'unsafe-inline'; "
    "img-src data: blob:; connect-src 'self'; form-action 'none'; frame-ancestors 'none'"
)
Name = Annotated[str, Form()]
Names = Annotated[list[str], Form()]


def make_app(shared: SharedModel, token: str | None, read_only: bool, plugin: str = "") -> FastAPI:
    # FastAPI's pages of documentation would fetch their scripts from elsewhere.
    app = FastAPI(title="gps-keras", version=VERSION, docs_url=None, redoc_url=None)
    app.router.responses["default"] = {"description": 'An error, as {"detail": SENTENCE}.'}
    app.add_middleware(Guard, token=token, read_only=read_only)
    explain_errors(app)
    page = Path(__file__).with_name("page.html").read_text("utf-8")
    predicting, changing, exporting = map(ThreadPoolExecutor, (min(available_cores() + 1, 8), 1, 1))

    async def change(words: str, action: Callable[[ImageClassifier], Any]) -> dict[str, Any]:
        notes: list[str] = []

        def act(model: ImageClassifier) -> dict[str, Any]:
            return (action(model) or {}) | {"classes": model.classes, "notes": notes}

        answer = await asyncio.wrap_future(changing.submit(shared.change, act, notes.append))
        say(printable(words))
        return answer

    @app.get("/", response_class=HTMLResponse)
    async def the_page() -> Response:
        return HTMLResponse(page, headers={"Content-Security-Policy": _POLICY})

    @app.get("/health")
    async def health() -> dict[str, str]:
        return {"status": "ok"}

    @app.get("/settings")
    async def settings() -> dict[str, Any]:
        return {"read_only": read_only, "formats": list(FORMATS)}

    @app.get("/classes")
    def classes() -> dict[str, int]:
        """Each class's name, with the number of images learnt of it."""
        return shared.current(say).classes

    @app.post("/predict")
    async def predict(images: list[UploadFile], response: Response) -> list[Prediction]:
        """A prediction per image, in order. The header `Notes` is a JSON list of cautions."""
        notes: list[str] = []
        work = predicting.submit(
            lambda: shared.current(notes.append).predict(checked_files(images))
        )
        found = await asyncio.wrap_future(work)
        response.headers["Notes"] = json.dumps(notes)
        return found

    @app.post("/learn")
    async def learn(images: list[UploadFile], label: Names) -> dict:
        """Takes one `label`, or one per image. An image learnt before is skipped or moved."""

        def teach(model: ImageClassifier) -> dict[str, int]:
            lesson = model.learn(checked_files(images), label if len(label) > 1 else label[0])
            return {name: getattr(lesson, name) for name in ("learned", "skipped", "relabelled")}

        return await change(f"Took {counted(len(images), 'image')} of {some(set(label))}.", teach)

    @app.post("/rename")
    async def rename(old: Name, new: Name) -> dict:
        """Renames a class. If `new` exists, the two classes become one."""
        return await change(f"Renamed {old!r} to {new!r}.", lambda model: model.rename(old, new))

    @app.post("/forget")
    async def forget(label: Names) -> dict:
        """Removes the class of each `label`."""
        return await change(f"Removed {some(label)}.", lambda model: model.forget(classes=label))

    @app.get("/export/{format}", response_class=Response)
    async def export(format: Literal[tuple(FORMATS)]) -> Response:  # type: ignore[valid-type]
        """A zip archive of what `gps-keras export` writes."""
        content = await asyncio.wrap_future(exporting.submit(_zipped, shared, format, plugin))
        header = {"Content-Disposition": f'attachment; filename="{format}.zip"'}
        return Response(content, media_type="application/zip", headers=header)

    return app


def _zipped(shared: SharedModel, format: str, plugin: str) -> bytes:
    """Another process exports, so that TensorFlow's memory is given back and answers go on."""
    if not shared.current(say).classes:
        raise InputError("This model has learnt nothing yet. Teach it some images first.")
    with tempfile.TemporaryDirectory() as scratch:
        out = Path(scratch, "export", f"model{FORMATS[format].suffix}")
        flags = f"--model={shared.place}", f"--format={format}", f"--plugin={plugin}", str(out)
        command = [sys.executable, "-m", "gps_keras.export", *flags]
        done = subprocess.run(command, capture_output=True, encoding="utf-8", errors="replace")
        if done.returncode:
            cause = done.stderr.strip().rpartition("\n")[2].removeprefix("Error: ")
            kind = InputError if done.returncode == 2 else OSError
            raise kind(cause or f"The export ended with status {done.returncode}.")
        return Path(shutil.make_archive(str(out.parent), "zip", out.parent)).read_bytes()
