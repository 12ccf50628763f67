"""Limits on the images of a request. A small file can decode to a huge image."""

import io
import math
from collections.abc import Sequence

from fastapi import UploadFile
from starlette.exceptions import HTTPException

from gps_keras.data.io.images import size_of
from gps_keras.server.bodies import SPLIT

MOST_IMAGES = 1000  # Starlette takes no more files or fields.
MOST_PIXELS, MOST_PIXELS_IN_AN_IMAGE, LONGEST_SIDE = 1_000_000_000, 70_000_000, 65_535
_FEW_IMAGES, _FEW_BYTES, _FEW_PIXELS = 32, 16_000_000, 25_000_000


class Uploads:
    """Reading them takes time, so only a worker's thread should."""

    def __init__(self, uploads: Sequence[UploadFile]) -> None:
        self._uploads, self._pixels = uploads, 0
        self._files: list[io.BytesIO] = []

    def are_light(self) -> bool:
        size = sum(upload.size or 0 for upload in self._uploads)
        are_few = len(self._uploads) <= _FEW_IMAGES and size <= _FEW_BYTES
        return are_few and bool(self.files()) and self._pixels <= _FEW_PIXELS

    def files(self) -> list[io.BytesIO]:
        for upload in self._uploads[len(self._files) :]:
            # Python documents this attribute. `read` would hold the bytes twice.
            file = io.BytesIO(content := upload.file._file.getvalue())  # type: ignore[attr-defined]
            file.name = upload.filename or f"images[{len(self._files)}]"
            self._pixels += (pixels := math.prod(size := size_of(content)))
            if pixels > MOST_PIXELS_IN_AN_IMAGE or max(size) > LONGEST_SIDE:
                limit = f"{MOST_PIXELS_IN_AN_IMAGE:,} pixels, or {LONGEST_SIDE:,} on a side"
                raise HTTPException(413, f"The image {file.name} has over {limit}. Shrink it.")
            if self._pixels > MOST_PIXELS:
                raise HTTPException(413, f"A request may hold {MOST_PIXELS:,} pixels. {SPLIT}")
            self._files.append(file)
        return self._files
