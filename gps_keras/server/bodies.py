"""Receiving and sending bodies, by deadlines and within one budget of RAM for all requests."""

import asyncio
import collections
import secrets

from python_multipart.multipart import parse_options_header
from starlette.datastructures import MutableHeaders
from starlette.exceptions import HTTPException
from starlette.formparsers import MultiPartParser
from starlette.types import Message, Receive, Scope, Send

from gps_keras.data.io.images import has_image_signature
from gps_keras.server.connections import SECONDS_FOR_HEADERS
from gps_keras.utils.system import LARGE_BLOCK

MOST_BYTES = 256_000_000
SECONDS_OF_SILENCE, LEAST_BYTES_A_SECOND = 20, 10_000
SPLIT = "Send the images in several requests."
# What all bodies may hold, by the size of the one that asks. Large ones leave room for small ones.
_BUDGETS = {1_000_000: 400_000_000, 16_000_000: 360_000_000, float("inf"): 300_000_000}
_PIECE = 2**16
_MULTIPART, _URL_ENCODED = b"multipart/form-data", b"application/x-www-form-urlencoded"

# The budget bounds them, and temporary files would need a folder and a descriptor each.
MultiPartParser.spool_max_size = 2 * MOST_BYTES


class Body:
    """A request's body, read whole before any work, so that a slow client holds up no other.

    Attributes:
        held: The bytes of each request in progress.
    """

    def __init__(self, scope: Scope, held: dict["Body", int]) -> None:
        self._scope, self._held, self._connection = scope, held, scope["state"]["connection"]
        self._pieces = collections.deque([bytearray()])

    async def read(self, receive: Receive) -> None:
        headers, clock = MutableHeaders(scope=self._scope), asyncio.get_running_loop().time
        _check_size(int(headers.get("content-length", 0)))
        size, deadline = 0, clock() + SECONDS_OF_SILENCE
        message: Message = {"more_body": True}
        while message.get("more_body"):
            self._connection.allow(2 * SECONDS_OF_SILENCE)
            try:
                async with asyncio.timeout_at(deadline):
                    message = await receive()
            except TimeoutError:
                raise HTTPException(408, "The upload is too slow. Send it again.") from None
            if message["type"] == "http.disconnect":
                raise HTTPException(400, "The upload is cut short. Send it again.")
            _check_size(size := size + len(part := message["body"]))
            self.hold(size)
            deadline += len(part) / LEAST_BYTES_A_SECOND
            deadline = min(deadline, clock() + SECONDS_OF_SILENCE)
            if part and len(self._pieces[-1]) >= LARGE_BLOCK:
                # A fresh copy is a block of its own, which is given back as soon as it is parsed.
                self._pieces.extend([self._pieces.pop().copy(), bytearray()])
            self._pieces[-1] += part
        self._connection.allow(None)
        if size and self._scope["method"] == "POST":
            self._require_form(headers)

    async def receive(self) -> Message:
        """Hands the body on, and lets go of it meanwhile."""
        await asyncio.sleep(0)
        piece = bytes(self._pieces.popleft()) if self._pieces else b""
        return {"type": "http.request", "body": piece, "more_body": bool(self._pieces)}

    def hold(self, size: int) -> None:
        others = sum(self._held.values()) - self._held.get(self, 0)
        budget = next(budget for most, budget in _BUDGETS.items() if size <= most)
        if size > _PIECE and others and others + size > budget:
            raise HTTPException(503, "Other requests hold the server's RAM. Try again in a moment.")
        self._held[self] = size

    async def answer(self, start: Message, content: bytes, send: Send) -> None:
        """In pieces, so that a client that stops reading is noticed."""
        self._pieces.clear()
        self._held[self] = len(content)
        await send(start)
        for at in range(0, len(content) + 1, _PIECE):
            self._connection.allow(SECONDS_OF_SILENCE)
            piece = content[at : at + _PIECE]
            await send(
                {"type": "http.response.body", "body": piece, "more_body": len(piece) == _PIECE}
            )
        self._connection.allow(SECONDS_FOR_HEADERS)

    def _require_form(self, headers: MutableHeaders) -> None:
        """A bare image for /predict becomes a form of one file."""
        kind, pieces = parse_options_header(headers.get("content-type"))[0].lower(), self._pieces
        is_image = kind.startswith(b"image/") or has_image_signature(bytes(pieces[0][:64]))
        if kind == _MULTIPART:
            # Without the closing boundary, the parser drops the last image and says nothing.
            if not b"".join([*pieces][-2:]).rstrip().endswith(b"--"):
                raise HTTPException(400, "The upload is cut short. Send it again.")
        elif is_image and self._scope["path"] == "/predict":
            mark = secrets.token_hex(16)
            headers["content-type"] = f"{_MULTIPART.decode()}; boundary={mark}"
            field = 'Content-Disposition: form-data; name="images"; filename="the body"'
            pieces.appendleft(bytearray(f"--{mark}\r\n{field}\r\n\r\n".encode()))
            pieces.append(bytearray(f"\r\n--{mark}--".encode()))
        elif is_image or kind != _URL_ENCODED:
            raise HTTPException(415, "Send a multipart form. /predict also takes one bare image.")


def _check_size(count: int) -> None:
    if count > MOST_BYTES:
        raise HTTPException(413, f"A request may hold {MOST_BYTES:,} bytes. {SPLIT}")
