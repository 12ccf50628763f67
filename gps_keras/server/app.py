"""The routes. Each hands its request to `ImageClassifier` in a thread, and answers in JSON."""

import asyncio
import functools
import hashlib
import json
import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Annotated, Any, Literal

from fastapi import FastAPI, Form, Request, Response, UploadFile
from fastapi.exceptions import RequestValidationError
from fastapi.responses import HTMLResponse
from pydantic import Field
from starlette.exceptions import HTTPException

from gps_keras.classifier.export_process import zipped_export
from gps_keras.classifier.image_classifier import ImageClassifier
from gps_keras.classifier.predictions import Prediction
from gps_keras.classifier.shared import Change, SharedFolder
from gps_keras.exporters.formats import FORMATS
from gps_keras.server.bodies import SPLIT
from gps_keras.server.guards import Guard, to_the_guard
from gps_keras.server.log import Log
from gps_keras.server.uploads import Uploads
from gps_keras.utils import VERSION
from gps_keras.utils.notes import with_notes
from gps_keras.utils.system import available_cores
from gps_keras.utils.text import a_few, counted

LONGEST_NAME, LARGEST_ANSWER = 255, 100_000_000
_POLICY = (
    "default-src 'none'; script-src 'unsafe-inline'; style-src 'unsafe-inline'; "
    "img-src data: blob:; connect-src 'self'; form-action 'none'; frame-ancestors 'none'"
)
NewName = Annotated[str, Field(max_length=LONGEST_NAME)]


class Queue:
    """Each kind of work has its own, so that no ordinary prediction waits behind a long job."""

    def __init__(self, threads: int = 1, most: int = 64) -> None:
        self._pool, self._places = ThreadPoolExecutor(threads), asyncio.Semaphore(most)

    async def run(self, work: Callable[[], Any]) -> tuple[Any, list[str]]:
        """The result of `work`, and its notes."""
        if self._places.locked():
            raise HTTPException(503, "Too many requests are waiting. Try again in a moment.")
        async with self._places:
            return await asyncio.wrap_future(self._pool.submit(with_notes, work))


def make_app(shared: SharedFolder, token: str | None, read_only: bool, plugin: str = "") -> FastAPI:
    # FastAPI's pages of documentation would fetch their scripts from elsewhere.
    app = FastAPI(title="gps-keras", version=VERSION, docs_url=None, redoc_url=None)
    app.router.responses["default"] = {"description": 'An error, as {"detail": SENTENCE}.'}
    app.state.log = Log()
    app.add_middleware(Guard, token=token, read_only=read_only, log=app.state.log)
    for kind in (HTTPException, RequestValidationError):
        app.add_exception_handler(kind, to_the_guard)
    _add_questions(app, shared, read_only)
    _add_predict(app, shared)
    _add_changes(app, shared)
    _add_export(app, shared, plugin)
    return app


def _add_questions(app: FastAPI, shared: SharedFolder, read_only: bool) -> None:
    page = Path(__file__).with_name("page.html").read_text("utf-8")
    probes, estimates = Queue(most=1024), Queue()

    @app.get("/", response_class=HTMLResponse)
    async def the_page() -> Response:
        return HTMLResponse(page, headers={"Content-Security-Policy": _POLICY})

    @functools.lru_cache(1)
    def run_the_model(second: int) -> None:
        shared.current().warm_up()

    @app.get("/health")
    async def health() -> dict[str, str]:
        """Opens the model, and runs it if it has not done so in this second."""
        await probes.run(lambda: (shared.current(), run_the_model(int(time.monotonic()))))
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
        return (await estimates.run(lambda: shared.current().estimate()))[0]


def _add_predict(app: FastAPI, shared: SharedFolder) -> None:
    light, heavy = Queue(min(available_cores() + 1, 8)), Queue()

    def answers(uploads: Uploads) -> bytes:
        model, files = shared.current(), uploads.files()
        # Each class comes twice for each image, with a number.
        if 2 * len(files) * sum(len(json.dumps(x)) + 24 for x in model.classes) > LARGEST_ANSWER:
            raise HTTPException(413, f"An answer may hold {LARGEST_ANSWER:,} bytes. {SPLIT}")
        rows = (json.dumps(vars(x), allow_nan=False).encode() for x in model.predict_each(files))
        return b"[%b]" % b",".join(rows)

    @app.post("/predict", response_model=list[Prediction])
    async def predict(images: list[UploadFile]) -> Response:
        """A prediction per image, in order. The header `Notes` is a JSON list of cautions.

        The body may also be one bare image.
        """
        uploads = Uploads(images)
        found, notes = await light.run(lambda: uploads.are_light() and answers(uploads))
        if not found:
            found, notes = await heavy.run(lambda: answers(uploads))
        return Response(found, media_type="application/json", headers={"Notes": json.dumps(notes)})


def _add_changes(app: FastAPI, shared: SharedFolder) -> None:
    queue = Queue()

    async def change(request: Request, words: str, action: Change, asked: Callable) -> dict:
        """`asked` gives all that tells this request from another."""

        def act() -> dict[str, Any]:
            if key := request.headers.get("idempotency-key"):
                answer = shared.change_once(key, ascii([request.url.path, asked()]), action)
                return answer | {"classes": shared.current().classes}
            with shared.changing() as model:
                return (action(model) or {}) | {"classes": model.classes}

        answer, notes = await queue.run(act)
        app.state.log.request(request.scope, 200, " ".join([words, *notes]))
        return answer | {"notes": notes}

    @app.post("/learn")
    async def learn(
        request: Request, images: list[UploadFile], label: Annotated[list[NewName], Form()]
    ) -> dict:
        """Takes one `label`, or one per image. An image learnt before is skipped or moved."""
        uploads = Uploads(images)

        def teach(model: ImageClassifier) -> dict[str, int]:
            lesson = model.learn(uploads.files(), label if len(label) > 1 else label[0])
            return {name: getattr(lesson, name) for name in ("learned", "skipped", "relabelled")}

        def asked() -> list[object]:
            return [label, *(hashlib.sha256(x.getvalue()).digest() for x in uploads.files())]

        words = f"Took {counted(len(images), 'image')} of {a_few(set(label))}."
        return await change(request, words, teach, asked)

    @app.post("/rename")
    async def rename(
        request: Request, old: Annotated[str, Form()], new: Annotated[NewName, Form()]
    ) -> dict:
        """Renames a class. If `new` exists, the two classes become one."""
        words = f"Renamed {old!r} to {new!r}."
        return await change(request, words, lambda x: x.rename(old, new), lambda: [old, new])

    @app.post("/forget")
    async def forget(request: Request, label: Annotated[list[str], Form()]) -> dict:
        """Removes the class of each `label`."""
        words = f"Removed {a_few(label)}."
        return await change(request, words, lambda x: x.forget(classes=label), lambda: label)


def _add_export(app: FastAPI, shared: SharedFolder, plugin: str) -> None:
    queue = Queue(most=4)

    @app.get("/export/{format}", response_class=Response)
    async def export(format: Literal[tuple(FORMATS)]) -> Response:  # type: ignore[valid-type]
        """A zip archive of what `gps-keras export` writes."""
        content, _ = await queue.run(lambda: zipped_export(shared, format, plugin))
        header = {"Content-Disposition": f'attachment; filename="{format}.zip"'}
        return Response(content, media_type="application/zip", headers=header)
