"""Listening, with a limit on connections and a deadline for each that keeps the server waiting."""

import asyncio
import os
from typing import Any, ClassVar

import uvicorn
from starlette.types import ASGIApp
from uvicorn.protocols.http.h11_impl import H11Protocol

SECONDS_FOR_HEADERS = SECONDS_TO_SHUT_DOWN = 10
_FILES = min(1024, os.sysconf("SC_OPEN_MAX")) if hasattr(os, "sysconf") else 1024
MOST_CONNECTIONS = _FILES // 2


def make_server(app: ASGIApp) -> uvicorn.Server:
    return uvicorn.Server(
        uvicorn.Config(
            app,
            http=Connection,
            ws="none",
            lifespan="off",
            log_config=None,
            log_level="warning",
            # A few such batches are accepted before any connection can be dropped.
            backlog=_FILES // 16,
            timeout_graceful_shutdown=SECONDS_TO_SHUT_DOWN,
        )
    )


class Connection(H11Protocol):
    """A request finds it in `scope["state"]`. Past the limit, the longest silent one is dropped."""

    _open: ClassVar[set["Connection"]] = set()
    _awaited: ClassVar[dict["Connection", asyncio.TimerHandle]] = {}

    def __init__(self, **arguments: Any) -> None:
        arguments["app_state"] = {"connection": self}
        super().__init__(**arguments)

    def connection_made(self, transport: asyncio.Transport) -> None:  # type: ignore[override]
        super().connection_made(transport)
        self._abort = transport.abort
        self._open.add(self)
        self.allow(SECONDS_FOR_HEADERS)
        if len(self._open) > MOST_CONNECTIONS:
            next(iter(self._awaited))._drop()

    def connection_lost(self, exc: Exception | None) -> None:
        self._drop()
        super().connection_lost(exc)

    def allow(self, seconds: float | None) -> None:
        """The time that the client has for its next step. None says it is the server's turn."""
        if timer := self._awaited.pop(self, None):
            timer.cancel()
        if seconds and self in self._open:
            self._awaited[self] = asyncio.get_running_loop().call_later(seconds, self._drop)

    def _drop(self) -> None:
        self._open.discard(self)
        self.allow(None)
        self._abort()
