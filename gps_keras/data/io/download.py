"""Downloads that retry, resume, are checked, and fail soon when there is no network."""

import dataclasses
import hashlib
import re
import time
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING

from gps_keras.utils.atomic import locked
from gps_keras.utils.errors import InputError
from gps_keras.utils.messages import joined, message
from gps_keras.utils.progress import progress, say
from gps_keras.utils.text import reason

# It is slow to import, and most data sets are not downloaded.
if TYPE_CHECKING:
    import requests

CONNECT_SECONDS, READ_SECONDS = 5.0, 30.0
PAUSES = (1, 2, 4, 8, 16)
"""Seconds before each further try. Any progress starts them over."""

_MAX_TRIES = 50
_PASSING_STATUSES = (408, 429, 500, 502, 503, 504)


@dataclasses.dataclass(frozen=True)
class Download:
    url: str
    algorithm: str
    checksum: str

    @property
    def file_name(self) -> str:
        return self.url.rpartition("/")[2]


def fetch(choices: Sequence[Download], folder: Path) -> Path:
    """Puts the first of `choices` that can be had into `folder`, and returns its path."""
    failures = []
    for download in choices:
        target = folder / download.file_name
        try:
            folder.mkdir(parents=True, exist_ok=True)
            with locked(target):
                if not target.exists():
                    _fetch(download, target)
            return target
        except OSError as error:
            failures.append(reason(error))
    first = choices[0]
    cause = f"Cannot download {first.file_name}: {'; '.join(dict.fromkeys(failures))}.\n"
    remedy = f"Try again, or fetch {first.url} yourself and save it as {folder / first.file_name}"
    raise InputError(joined([cause, remedy, message(", or point {--data_dir} at a copy.")], ""))


def why_unreachable(url: str) -> str | None:
    """None if the server answers at all, or is only slow to."""
    import requests

    try:
        requests.head(url, timeout=CONNECT_SECONDS)
    except requests.ReadTimeout:
        return None
    except requests.RequestException as error:
        return _explained(error)[0]
    return None


def _explained(error: "requests.RequestException", kept: int = 0) -> tuple[str, int]:
    """Why a request failed, and how many more tries it deserves. `kept` bytes have come so far."""
    import requests

    # Waiting does not mend a certificate, and seldom brings a network.
    if isinstance(error, requests.exceptions.SSLError):
        detail = re.search(r"certificate verify failed: ([^(]+)", str(error))
        why = f"its certificate is not trusted: {detail[1].strip()}" if detail else "TLS failed"
        return f"{why} (behind a company proxy, set REQUESTS_CA_BUNDLE)", 0
    if isinstance(error, requests.exceptions.ProxyError):
        return "the proxy cannot be reached (check HTTPS_PROXY and HTTP_PROXY)", len(PAUSES)
    if isinstance(error, requests.HTTPError) and (reply := error.response) is not None:
        patience = len(PAUSES) if reply.status_code in _PASSING_STATUSES else 0
        return f"the server answered {reply.status_code} {reply.reason}", patience
    if isinstance(error, requests.ReadTimeout):
        return f"the server was silent for {READ_SECONDS:g} seconds", len(PAUSES)
    if kept:
        return f"the connection was cut after {kept:,} bytes, which are kept", len(PAUSES)
    return "no answer from the server (are you offline?)", 1


def _fetch(download: Download, target: Path) -> None:
    import requests

    partial = target.with_name(f".{target.name}.part")
    failures = 0
    for tries_left in reversed(range(_MAX_TRIES)):
        before = _size(partial)
        try:
            _receive(download, partial)
            break
        except requests.RequestException as error:
            why, patience = _explained(error, _size(partial))
            failures = 0 if _size(partial) > before else failures + 1
            if failures > patience or not tries_left:
                raise OSError(why) from error
            if failures:
                say(f"{download.file_name}: {why}. Trying again in {PAUSES[failures - 1]} s.")
                time.sleep(PAUSES[failures - 1])
    with partial.open("rb") as file:
        digest = hashlib.file_digest(
            file, lambda: hashlib.new(download.algorithm, usedforsecurity=False)
        )
    if digest.hexdigest() != download.checksum:
        partial.unlink()
        raise OSError("the file that came has the wrong checksum")
    partial.replace(target)


def _receive(download: Download, partial: Path) -> None:
    import requests

    have = _size(partial)
    headers = {"Accept-Encoding": "identity"} | ({"Range": f"bytes={have}-"} if have else {})
    timeout = CONNECT_SECONDS, READ_SECONDS
    with requests.get(download.url, headers=headers, stream=True, timeout=timeout) as reply:
        if have and reply.status_code == requests.codes.range_not_satisfiable:
            return  # Nothing is left to send; the checksum decides.
        reply.raise_for_status()
        if "html" in reply.headers.get("Content-Type", ""):
            raise OSError("the server sent a web page, perhaps an error or a login form")
        if reply.status_code != requests.codes.partial_content:
            have = 0
        length = reply.headers.get("Content-Length", "")
        total = have + int(length) if length.isdecimal() else None
        with (
            partial.open("ab" if have else "wb") as file,
            progress(
                f"Downloading {download.url}", total, "B", done=have, announced=True
            ) as advance,
        ):
            for chunk in reply.iter_content(1 << 16):
                advance(file.write(chunk))


def _size(path: Path) -> int:
    return path.stat().st_size if path.exists() else 0
