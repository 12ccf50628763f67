"""What a request must pass before it reaches the model, and how it is refused."""

import dataclasses
import time
from collections.abc import Collection

from fastapi import Request
from fastapi.exceptions import RequestValidationError
from fastapi.responses import JSONResponse
from starlette.datastructures import Headers
from starlette.exceptions import HTTPException
from starlette.types import ASGIApp, Message, Receive, Scope, Send

from gps_keras.classifier.photos import UnreadableError
from gps_keras.classifier.pile import NotHeldError
from gps_keras.exporters.formats import FORMATS
from gps_keras.server import access
from gps_keras.server.bodies import SPLIT, Body
from gps_keras.server.log import Log
from gps_keras.server.metrics import Metrics
from gps_keras.server.uploads import MOST_IMAGES
from gps_keras.utils.errors import InputError, ModelError
from gps_keras.utils.text import printable, reason

# By their exact paths, since a router may take "/forget\n" for "/forget".
_FACTS = {"/", "/classes", "/health", "/metrics", "/openapi.json", "/settings"}
_READ_ONLY_ROUTES = {*_FACTS, "/predict"}
_CHANGES = {"/forget", "/learn", "/rename", "/undo"}
_ROUTES = {*_READ_ONLY_ROUTES, *_CHANGES, "/estimate", "/pile", "/suggest"}
_ROUTES |= {f"/export/{format}" for format in FORMATS}
_HEADERS = {401: {"WWW-Authenticate": 'Basic realm="gps-keras"'}, 503: {"Retry-After": "1"}}


@dataclasses.dataclass
class Guard:
    """Middleware that refuses whatever it can before the body is read, and explains each error."""

    app: ASGIApp
    token: str | None
    read_only: bool
    origins: Collection[str]
    log: Log
    metrics: Metrics
    held: dict[Body, int] = dataclasses.field(default_factory=dict)

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        body, answer, start = Body(scope, self.held), list[Message](), time.monotonic()

        async def collect(message: Message) -> None:
            answer.append(message)

        try:
            try:
                self._admit(Headers(scope=scope), scope["path"])
                await body.read(receive)
                await self.app(scope, body.receive, collect)
                if scope["path"] not in _CHANGES:
                    body.hold(len(answer[1]["body"]))
            except Exception as error:
                answer.clear()
                await self._refusal(scope, error)(scope, receive, collect)
            route = scope["path"] if scope["path"] in _ROUTES else "other"
            self.metrics.request(route, answer[0]["status"], time.monotonic() - start)
            await body.answer(answer[0], answer[1]["body"], send)
        finally:
            self.held.pop(body, None)

    def _admit(self, headers: Headers, path: str) -> None:
        if not self.token and not access.names_loopback(headers.get("host", "")):
            raise HTTPException(403, "Call this server localhost, or start it with a token.")
        # Another site may link to the page, which holds nothing of the model.
        is_welcome = path == "/" or headers.get("origin") in self.origins
        if not is_welcome and access.is_from_another_site(headers):
            raise HTTPException(403, "A page from another site needs the server's --allow_origin.")
        needs_token = self.token if path != "/health" else None
        if needs_token and not access.holds_token(headers.get("authorization", ""), needs_token):
            raise HTTPException(401, "Give the server's token, as a bearer token or a password.")
        if path not in _ROUTES:
            raise HTTPException(404, f"There is no such route. Use {', '.join(sorted(_ROUTES))}.")
        if self.read_only and path not in _READ_ONLY_ROUTES:
            raise HTTPException(403, "This server only predicts. Start it without --read_only.")

    def _refusal(self, scope: Scope, error: Exception) -> JSONResponse:
        status, sentence = _explained(error)
        self.log.request(scope, status, sentence)
        # Anyone may ask /health, and the cause may name a path.
        if scope["path"] == "/health" and status >= 500:
            status, sentence = 503, "Predictions fail. The server's log says why."
        headers = getattr(error, "headers", None) or _HEADERS.get(status)
        return JSONResponse({"detail": printable(sentence)}, status, headers)


async def to_the_guard(request: Request, error: Exception) -> JSONResponse:
    """In place of FastAPI's own handlers of errors."""
    raise error


def _explained(error: Exception) -> tuple[int, str]:
    # FastAPI calls any failure to parse a form the client's.
    if isinstance(error.__cause__ or error, MemoryError):
        return 503, "The server has run out of RAM. Try again in a moment."
    if isinstance(error, UnreadableError):
        return 400, error.problem
    if isinstance(error, NotHeldError):
        return 410, str(error)
    if isinstance(error, RequestValidationError):
        field, problem = error.errors()[0]["loc"][1], error.errors()[0]["msg"]
        if field == "images":
            problem = "Send each as a file in a multipart form, not a path or an address"
        return 422, f"The form field {field} is missing or wrong. {problem}."
    if isinstance(error, HTTPException):
        if error.detail.startswith("Too many fi"):
            return 413, f"A request may hold {MOST_IMAGES:,} images. {SPLIT}"
        return error.status_code, error.detail
    if isinstance(error, ModelError | OSError):
        return 503, getattr(error, "strerror", None) or str(error)
    if isinstance(error, InputError):
        return 400, str(error)
    return 500, f"The server has failed: {type(error).__name__}: {reason(error)}."
