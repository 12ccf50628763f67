"""The routes. Each hands its request to `ImageClassifier` in a thread, and answers in JSON."""

import asyncio
import functools
import hashlib
import json
import re
import time
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Annotated, Any, Literal

import prometheus_client
from fastapi import FastAPI, Form, Request, Response, UploadFile
from fastapi.exceptions import RequestValidationError
from fastapi.responses import HTMLResponse
from pydantic import Field
from starlette.exceptions import HTTPException
from starlette.middleware.cors import CORSMiddleware

from gps_keras.classifier.export_process import zipped_export
from gps_keras.classifier.image_classifier import ImageClassifier
from gps_keras.classifier.pile import Pile
from gps_keras.classifier.predictions import Prediction
from gps_keras.classifier.shared import Change, SharedFolder, Ticket
from gps_keras.exporters.formats import FORMATS
from gps_keras.server.bodies import SPLIT
from gps_keras.server.guards import Guard, to_the_guard
from gps_keras.server.log import Log
from gps_keras.server.metrics import Metrics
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
Revision = Annotated[str | None, Form()]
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


def make_app(
    shared: SharedFolder,
    token: str | None,
    read_only: bool,
    plugin: str = "",
    origins: Sequence[str] = (),
) -> FastAPI:
    # FastAPI's pages of documentation would fetch their scripts from elsewhere.
    app = FastAPI(title="gps-keras", version=VERSION, docs_url=None, redoc_url=None)
    app.router.responses["default"] = {"description": 'An error, as {"detail": SENTENCE}.'}
    app.state.log, app.state.metrics = Log(), Metrics()
    app.add_middleware(Guard, token, read_only, origins, app.state.log, app.state.metrics)
    if origins:
        app.add_middleware(
            CORSMiddleware,
            allow_origins=origins,
            allow_methods=["GET", "POST"],
            allow_headers=["Authorization", "Idempotency-Key"],
            allow_private_network=True,
            expose_headers=["Content-Disposition", "Notes", "Retry-After"],
        )
    for kind in (HTTPException, RequestValidationError):
        app.add_exception_handler(kind, to_the_guard)
    _add_questions(app, shared, read_only)
    _add_predict(app, shared)
    _add_changes(app, shared)
    _add_pile(app, shared)
    _add_export(app, shared, plugin)
    return app


def _add_questions(app: FastAPI, shared: SharedFolder, read_only: bool) -> None:
    parts = Path(__file__).with_name("page")
    # The page is one answer, so that its policy need allow no other source.
    page = re.sub(
        r"/\* (\S+) \*/",
        lambda name: (parts / name[1]).read_text("utf-8"),
        (parts / "index.html").read_text("utf-8"),
    )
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
        found, _ = await probes.run(
            lambda: (shared.current().revision, run_the_model(int(time.monotonic())))
        )
        return {"status": "ok", "revision": found[0]}

    @app.get("/metrics", response_class=Response)
    async def metrics() -> Response:
        """In Prometheus's text format."""
        text = prometheus_client.generate_latest(app.state.metrics.registry)
        return Response(text, media_type=prometheus_client.CONTENT_TYPE_PLAIN_0_0_4)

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
        return b"[%b]" % b",".join(map(counted_row, model.predict_each(files)))

    def counted_row(found: Prediction) -> bytes:
        row = json.dumps(vars(found), allow_nan=False).encode()
        app.state.metrics.prediction(found)
        return row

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

    async def change(
        request: Request, words: str, act: Change | None, asked: Callable, revision: Revision = None
    ) -> dict:
        """`asked` gives all that tells this request from another. With no `act`, it undoes."""

        def work() -> dict[str, Any]:
            key = request.headers.get("idempotency-key")
            ticket = Ticket(key, ascii([request.url.path, asked()]) if key else "", revision)
            answer, model = shared.change(act, ticket) if act else ({}, shared.undo(ticket))
            return answer | {"classes": model.classes, "revision": model.revision}

        answer, notes = await queue.run(work)
        app.state.log.request(request.scope, 200, " ".join([words, *notes]).strip())
        return answer | {"notes": notes}

    @app.post("/learn")
    async def learn(
        request: Request,
        images: list[UploadFile],
        label: Annotated[list[NewName], Form()],
        continues: Revision = None,
    ) -> dict:
        """Takes one `label`, or one per image. An image learnt before is skipped or moved.

        If the model still has the revision `continues`, one undo takes this change with that one.
        """
        uploads, counts = Uploads(images), dict[str, int]()

        def teach(model: ImageClassifier) -> dict[str, int]:
            lesson = model.learn(uploads.files(), label if len(label) > 1 else label[0])
            counts.update({x: getattr(lesson, x) for x in ("learned", "skipped", "relabelled")})
            return counts

        def asked() -> list[object]:
            return [label, *(hashlib.sha256(x.getvalue()).digest() for x in uploads.files())]

        words = f"Took {counted(len(images), 'image')} of {a_few(set(label))}."
        answer = await change(request, words, teach, asked, continues)
        app.state.metrics.lesson(counts.get("learned", 0), counts.get("relabelled", 0))
        return answer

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

    @app.post("/undo")
    async def undo(request: Request, revision: Revision = None) -> dict:
        """Goes back to before the last change. It refuses if the model has not this `revision`."""
        return await change(request, "", None, lambda: revision, revision)

    @app.get("/undo")
    async def undoable() -> dict:
        """How many `steps` can be undone, and in words the `change` that would be undone first."""
        return (await queue.run(shared.undoable))[0]


def _add_pile(app: FastAPI, shared: SharedFolder) -> None:
    queue, pile = Queue(), Pile()

    @app.post("/pile")
    async def add_to_pile(images: list[UploadFile]) -> dict:
        """Holds unlabelled images in RAM. Gives their `ids`, with null for an unreadable one."""
        ids, notes = await queue.run(lambda: pile.add(shared.current(), Uploads(images).files()))
        return {"ids": ids, "capacity": pile.capacity, "notes": notes}

    @app.post("/suggest")
    async def suggest(
        ids: Annotated[str, Form()], count: Annotated[int, Form(ge=0, le=100)] = 20
    ) -> dict:
        """Of these `ids`, between commas: the `next` to label, and a guess for all the `photos`."""
        return (await queue.run(lambda: pile.review(shared.current(), ids.split(","), count)))[0]


def _add_export(app: FastAPI, shared: SharedFolder, plugin: str) -> None:
    queue = Queue(most=4)

    @app.get("/export/{format}", response_class=Response)
    async def export(format: Literal[tuple(FORMATS)]) -> Response:  # type: ignore[valid-type]
        """A zip archive of what `gps-keras export` writes."""
        content, _ = await queue.run(lambda: zipped_export(shared, format, plugin))
        header = {"Content-Disposition": f'attachment; filename="{format}.zip"'}
        return Response(content, media_type="application/zip", headers=header)
