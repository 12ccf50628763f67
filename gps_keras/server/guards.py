"""What a request must pass before it reaches the model, and how it is refused."""

import asyncio
import collections
import dataclasses
import io
import math
from collections.abc import Iterator, Sequence

from fastapi import FastAPI, Request, UploadFile
from fastapi.exceptions import RequestValidationError
from fastapi.responses import JSONResponse
from PIL import Image
from python_multipart.multipart import parse_options_header
from starlette.datastructures import Headers
from starlette.exceptions import HTTPException
from starlette.formparsers import MultiPartException
from starlette.types import ASGIApp, Message, Receive, Scope, Send

from gps_keras.classifier.photos import UnreadableError
from gps_keras.classifier.shared import FolderError
from gps_keras.data.io.images import open_encoded
from gps_keras.server import access
from gps_keras.utils.errors import InputError
from gps_keras.utils.text import printable

MOST_BYTES, MOST_IMAGES = 256_000_000, 1000  # Starlette takes no more files or fields.
MOST_PIXELS, MOST_PIXELS_IN_AN_IMAGE = 1_000_000_000, 70_000_000
MOST_WAITING = {"predict": 64, "change": 64, "estimate": 64, "export": 4}
SECONDS_OF_SILENCE = 60
_TAIL_BYTES = 1024
_SPLIT = "Send the images in several requests."

# Each kind of work has a queue of its own, so that no prediction waits behind a lesson.
_QUEUES = {x: x for x in MOST_WAITING} | dict.fromkeys(["learn", "rename", "forget"], "change")
_HEADERS = {401: {"WWW-Authenticate": 'Basic realm="gps-keras"'}, 503: {"Retry-After": "1"}}


def explain_errors(app: FastAPI) -> None:
    for kind in (HTTPException, RequestValidationError, InputError, OSError):
        app.add_exception_handler(kind, _refusal)


async def _refusal(request: Request | None, error: Exception) -> JSONResponse:
    status = 503 if isinstance(error, FolderError | OSError) else 400
    sentence = getattr(error, "strerror", None) or str(error)
    if isinstance(error, UnreadableError):
        sentence = error.problem
    elif isinstance(error, RequestValidationError):
        field, problem = error.errors()[0]["loc"][1], error.errors()[0]["msg"]
        problem = "Send each as a file, not a path or an address" if field == "images" else problem
        status, sentence = 422, f"The field {field} is missing or wrong. {problem}."
    elif isinstance(error, HTTPException):
        status, sentence = error.status_code, error.detail
        if (
            isinstance(error.__context__, MultiPartException)
            and request
            and request.scope["parts"] > MOST_IMAGES
        ):
            status, sentence = 413, f"A request may hold {MOST_IMAGES:,} images. {_SPLIT}"
    headers = getattr(error, "headers", None) or _HEADERS.get(status)
    return JSONResponse({"detail": printable(sentence)}, status, headers)


@dataclasses.dataclass
class Guard:
    """Middleware that refuses whatever it can before the body is read."""

    app: ASGIApp
    token: str | None
    read_only: bool
    waiting: collections.Counter = dataclasses.field(default_factory=collections.Counter)

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        headers, path = Headers(scope=scope), scope["path"]
        queue = _QUEUES.get(path.removeprefix("/").partition("/")[0])
        try:
            self._admit(headers, path, queue)
        except HTTPException as error:
            return await (await _refusal(None, error))(scope, receive, send)
        self.waiting[queue] += 1
        try:
            await self.app(scope, _limited(receive, scope), send)
        finally:
            self.waiting[queue] -= 1

    def _admit(self, headers: Headers, path: str, queue: str | None) -> None:
        if not self.token and not access.names_loopback(headers.get("host", "")):
            raise HTTPException(403, "Call this server localhost, or start it with a token.")
        # Another site may link to the page, which holds nothing of the model.
        if path != "/" and access.is_from_another_site(headers):
            raise HTTPException(403, "A page from another site may not use this server.")
        needs_token = self.token if path != "/health" else None
        if needs_token and not access.holds_token(headers.get("authorization", ""), needs_token):
            raise HTTPException(401, "Give the server's token, as a bearer token or a password.")
        if self.read_only and queue not in (None, "predict"):
            raise HTTPException(403, "This server only predicts. Start it without --read_only.")
        _check_bytes(int(headers.get("content-length", 0)))
        if queue and self.waiting[queue] >= MOST_WAITING[queue]:
            raise HTTPException(503, "Too many requests are waiting. Try again in a moment.")


def checked_files(uploads: Sequence[UploadFile]) -> Iterator[io.BytesIO]:
    """Counts pixels by the files' headers, since a small file can decode to a huge image."""
    total = 0.0
    for place, upload in enumerate(uploads):
        file = io.BytesIO(content := upload.file.read())
        file.name = upload.filename or f"images[{place}]"
        total += (pixels := _pixels(content))
        if pixels > MOST_PIXELS_IN_AN_IMAGE:
            limit = f"{MOST_PIXELS_IN_AN_IMAGE:,} pixels"
            raise HTTPException(413, f"The image {file.name} has over {limit}. Shrink it.")
        if total > MOST_PIXELS:
            raise HTTPException(413, f"A request may hold {MOST_PIXELS:,} pixels. {_SPLIT}")
        yield file


def _pixels(content: bytes) -> float:
    try:
        return math.prod(open_encoded(content).size)
    except Image.DecompressionBombError:
        return math.inf
    except Exception:
        # Decoding will say what is wrong with it.
        return 0


def _check_bytes(count: int) -> None:
    if count > MOST_BYTES:
        raise HTTPException(413, f"A request may hold {MOST_BYTES:,} bytes. {_SPLIT}")


def _limited(receive: Receive, scope: Scope) -> Receive:
    """A body may state no length, or stop halfway and so keep its place in the queue."""
    kind, options = parse_options_header(Headers(scope=scope).get("content-type"))
    count, tail, boundary = 0, b"", b"--" + options.get(b"boundary", b"")
    scope["parts"] = 0

    async def limited() -> Message:
        nonlocal count, tail
        try:
            async with asyncio.timeout(SECONDS_OF_SILENCE):
                message = await receive()
        except TimeoutError:
            raise HTTPException(408, "The upload stopped halfway. Send it again.") from None
        _check_bytes(count := count + len(body := message.get("body", b"")))
        if kind != b"multipart/form-data":
            return message
        scope["parts"] += (tail[1 - len(boundary) :] + body).count(boundary)
        tail = (tail + body[-_TAIL_BYTES:])[-_TAIL_BYTES:]
        # Without the closing boundary, the parser drops the last image and says nothing.
        if not message.get("more_body") and not tail.rstrip().endswith(b"--"):
            raise HTTPException(400, "The upload is cut short. Send it again.")
        return message

    return limited
