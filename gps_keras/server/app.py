"""The routes. Each hands its request to `ImageClassifier` in a thread, and answers in JSON."""

import asyncio
import json
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Annotated, Any, Literal

from fastapi import FastAPI, Form, Response, UploadFile
from fastapi.responses import HTMLResponse

from gps_keras.classifier.export_process import zipped_export
from gps_keras.classifier.image_classifier import ImageClassifier
from gps_keras.classifier.predictions import Prediction
from gps_keras.classifier.shared import SharedFolder
from gps_keras.exporters.formats import FORMATS
from gps_keras.server.guards import Guard, checked_files, explain_errors
from gps_keras.utils import VERSION
from gps_keras.utils.notes import with_notes
from gps_keras.utils.progress import say
from gps_keras.utils.system import available_cores
from gps_keras.utils.text import a_few, counted, printable

_POLICY = (
    "default-src 'none'; script-src 'unsafe-inline'; style-src 'unsafe-inline'; "
    "img-src data: blob:; connect-src 'self'; form-action 'none'; frame-ancestors 'none'"
)
Name = Annotated[str, Form()]
Names = Annotated[list[str], Form()]


def make_app(shared: SharedFolder, token: str | None, read_only: bool, plugin: str = "") -> FastAPI:
    # FastAPI's pages of documentation would fetch their scripts from elsewhere.
    app = FastAPI(title="gps-keras", version=VERSION, docs_url=None, redoc_url=None)
    app.router.responses["default"] = {"description": 'An error, as {"detail": SENTENCE}.'}
    app.add_middleware(Guard, token=token, read_only=read_only)
    explain_errors(app)
    _add_questions(app, shared, read_only)
    _add_changes(app, shared)
    _add_export(app, shared, plugin)
    return app


def _add_questions(app: FastAPI, shared: SharedFolder, read_only: bool) -> None:
    page = Path(__file__).with_name("page.html").read_text("utf-8")
    pool, slow = (ThreadPoolExecutor(size) for size in (min(available_cores() + 1, 8), 1))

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
        return shared.current().classes

    @app.get("/estimate")
    async def estimate() -> dict[str, Any]:
        return (await _in_thread(slow, lambda: shared.current().estimate()))[0]

    @app.post("/predict")
    async def predict(images: list[UploadFile], response: Response) -> list[Prediction]:
        """A prediction per image, in order. The header `Notes` is a JSON list of cautions."""
        found, notes = await _in_thread(
            pool, lambda: shared.current().predict(checked_files(images))
        )
        response.headers["Notes"] = json.dumps(notes)
        return found


def _add_changes(app: FastAPI, shared: SharedFolder) -> None:
    pool = ThreadPoolExecutor(1)

    async def change(words: str, action: Callable[[ImageClassifier], Any]) -> dict[str, Any]:
        def act() -> dict[str, Any]:
            with shared.changing() as model:
                return (action(model) or {}) | {"classes": model.classes}

        answer, notes = await _in_thread(pool, act)
        say(printable(words))
        return answer | {"notes": notes}

    @app.post("/learn")
    async def learn(images: list[UploadFile], label: Names) -> dict:
        """Takes one `label`, or one per image. An image learnt before is skipped or moved."""

        def teach(model: ImageClassifier) -> dict[str, int]:
            lesson = model.learn(checked_files(images), label if len(label) > 1 else label[0])
            return {name: getattr(lesson, name) for name in ("learned", "skipped", "relabelled")}

        return await change(f"Took {counted(len(images), 'image')} of {a_few(set(label))}.", teach)

    @app.post("/rename")
    async def rename(old: Name, new: Name) -> dict:
        """Renames a class. If `new` exists, the two classes become one."""
        return await change(f"Renamed {old!r} to {new!r}.", lambda model: model.rename(old, new))

    @app.post("/forget")
    async def forget(label: Names) -> dict:
        """Removes the class of each `label`."""
        return await change(f"Removed {a_few(label)}.", lambda model: model.forget(classes=label))


def _add_export(app: FastAPI, shared: SharedFolder, plugin: str) -> None:
    pool = ThreadPoolExecutor(1)

    @app.get("/export/{format}", response_class=Response)
    async def export(format: Literal[tuple(FORMATS)]) -> Response:  # type: ignore[valid-type]
        """A zip archive of what `gps-keras export` writes."""
        content, _ = await _in_thread(pool, lambda: zipped_export(shared, format, plugin))
        header = {"Content-Disposition": f'attachment; filename="{format}.zip"'}
        return Response(content, media_type="application/zip", headers=header)


async def _in_thread(pool: ThreadPoolExecutor, work: Callable[[], Any]) -> tuple[Any, list[str]]:
    return await asyncio.wrap_future(pool.submit(with_notes, work))
