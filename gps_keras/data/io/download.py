"""Downloads that resume, are checked, and fail soon when there is no network."""

import dataclasses
import hashlib
from collections.abc import Sequence
from pathlib import Path

import requests

from gps_keras.data.io.messages import locked, progress, reason
from gps_keras.utils.errors import InputError

TIMEOUT_SECONDS = 5.0
_MAX_RESUMES = 20


@dataclasses.dataclass(frozen=True)
class Download:
    url: str
    algorithm: str
    checksum: str

    @property
    def file_name(self) -> str:
        return self.url.rpartition("/")[2]


class _DownloadError(Exception):
    pass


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
        except (_DownloadError, OSError) as error:
            failures.append(reason(error))
    first = choices[0]
    raise InputError(
        f"Cannot download {first.file_name}: {failures[0]}.\nTry again, or fetch {first.url} "
        f"yourself and save it as {folder / first.file_name}, or point --data_dir at a copy."
    )


def is_reachable(url: str) -> bool:
    """Whether the server answers at all."""
    try:
        requests.head(url, timeout=TIMEOUT_SECONDS)
    except requests.RequestException:
        return False
    return True


def _fetch(download: Download, target: Path) -> None:
    partial = target.with_name(f".{target.name}.part")
    for resumes_left in reversed(range(_MAX_RESUMES)):
        before = _size(partial)
        try:
            _receive(download, partial)
            break
        except requests.RequestException as error:
            if _size(partial) <= before or not resumes_left:
                cut = f"the connection was cut after {_size(partial):,} bytes, which are kept"
                why = cut if _size(partial) else "no answer from the server (are you offline?)"
                raise _DownloadError(why) from error
    with partial.open("rb") as file:
        digest = hashlib.file_digest(
            file, lambda: hashlib.new(download.algorithm, usedforsecurity=False)
        )
    if digest.hexdigest() != download.checksum:
        partial.unlink()
        raise _DownloadError("the file that came has the wrong checksum")
    partial.replace(target)


def _receive(download: Download, partial: Path) -> None:
    have = _size(partial)
    headers = {"Accept-Encoding": "identity"} | ({"Range": f"bytes={have}-"} if have else {})
    with requests.get(download.url, headers=headers, stream=True, timeout=TIMEOUT_SECONDS) as reply:
        if have and reply.status_code == requests.codes.range_not_satisfiable:
            return  # Nothing is left to send; the checksum decides.
        if not reply.ok:
            raise _DownloadError(f"the server answered {reply.status_code} {reply.reason}")
        if "html" in reply.headers.get("Content-Type", ""):
            raise _DownloadError("the server sent a web page, perhaps an error or a login form")
        if reply.status_code != requests.codes.partial_content:
            have = 0
        length = reply.headers.get("Content-Length", "")
        total = have + int(length) if length.isdecimal() else None
        with (
            partial.open("ab" if have else "wb") as file,
            progress(f"Downloading {download.url}", total, "B", done=have) as advance,
        ):
            for chunk in reply.iter_content(1 << 16):
                advance(file.write(chunk))


def _size(path: Path) -> int:
    return path.stat().st_size if path.exists() else 0
