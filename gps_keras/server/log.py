"""The server's log, on stderr. No flood fills the disk, or hides a line of another kind."""

import collections
import logging
import time

from starlette.types import Scope

from gps_keras.utils.progress import say
from gps_keras.utils.text import printable

LINES_A_MINUTE = 300
_LONGEST_LINE = 500


class Log(logging.Handler):
    """It takes the libraries' records too. Each status is a kind, and so are those."""

    def __init__(self) -> None:
        super().__init__()
        self._minute, self._counts = 0, collections.Counter[object]()

    def request(self, scope: Scope, status: int, words: str) -> None:
        client = (scope.get("client") or ["-"])[0]
        self._write(status, f"{client} {scope['method']} {scope['path'][:100]} {status} {words}")

    def emit(self, record: logging.LogRecord) -> None:
        cause = f" {record.exc_info[1]!r}" if record.exc_info else ""
        self._write(None, f"- {record.getMessage()}{cause}")

    def _write(self, kind: object, words: str) -> None:
        if self._minute != (minute := int(time.monotonic() // 60)):
            self._minute, self._counts = minute, collections.Counter()
        self._counts[kind] += 1
        if self._counts[kind] <= LINES_A_MINUTE:
            line = printable(words[:_LONGEST_LINE])
            if self._counts[kind] == LINES_A_MINUTE:
                line += " More such lines are left out for up to a minute."
            say(f"{time.strftime('%Y-%m-%dT%H:%M:%S%z')} {line}")
