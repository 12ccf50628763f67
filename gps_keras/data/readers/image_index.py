"""Finding the image that a table's cell means."""

import base64
import collections
import contextlib
import re
from collections.abc import Iterable
from urllib.parse import unquote

from gps_keras.data.io.images import has_image_suffix
from gps_keras.data.io.tree import File, normalised
from gps_keras.data.readers.splits import is_container, role

# Label Studio puts this before the name of an upload, and keeps only letters, digits, _ and -.
_UPLOAD = re.compile(r"(?:.*/)?[0-9a-f]{8}-([^/]+)")


class ImageIndex:
    """Finds an image by the end of its path or address, with or without its extension."""

    def __init__(self, images: Iterable[File], root: str) -> None:
        self._root = root
        self._by_end: dict[tuple[str, ...], list[File]] = collections.defaultdict(list)
        self._uploads = collections.defaultdict(list)
        self._folders: set[str] = set()
        self._found: dict[tuple[str, str, str], list[File]] = {}
        above = len(_parts(root)) - 1
        for image in images:
            *_, folder, stem = parts = _parts(image.path)
            for start in range(above, len(parts)):
                self._by_end[parts[start:]].append(image)
            self._uploads[re.sub(r"[^\w.-]", "", stem.replace(" ", "_"))].append(image)
            self._folders.update([] if is_container(folder) else [folder])

    def find(self, cell: str, table: File, split: str) -> list[File]:
        """The images that fit best. More than one means that the cell does not tell them apart."""
        if (key := (cell, table.path, split)) not in self._found:
            found = self._by_path(cell, table, split)
            if not found and (path := path_in(cell)) != cell:
                found = self._by_path(path, table, split)
            if not found and (upload := _UPLOAD.fullmatch(path)):
                found = self._uploads.get(_parts(upload[1])[-1], [])
            self._found[key] = found
        return self._found[key]

    def _by_path(self, path: str, table: File, split: str) -> list[File]:
        wanted, home = _parts(path), _parts(table.path)[:-1]
        name = normalised(re.split(r"[/\\]", path)[-1])
        end = next((wanted[n:] for n in range(len(wanted)) if wanted[n:] in self._by_end), ())
        images = self._by_end.get(end, [])
        # A missing image must not be replaced by its namesake in another folder or split.
        if len(end) == 1:
            images = [x for x in images if {split, self.split_of(x)} != {"train", "test"}]
            images = images if self._folders.isdisjoint(wanted[-2:-1]) else []

        def fit(image: File) -> tuple[bool, ...]:
            beside = _parts(image.path)[: len(home)] == home
            return self.split_of(image) == split, beside, normalised(image.name) == name

        best = max(map(fit, images)) if len(images) > 1 else None
        return [image for image in images if not best or fit(image) == best]

    def split_of(self, file: File, *names: str) -> str:
        """The role of the last of the file's folders and of `names` that has one."""
        folders = re.split(r"[/\\]", file.path.removeprefix(self._root))[:-1]
        return next(filter(None, map(role, reversed([*folders, *names]))), "")


def path_in(address: str) -> str:
    """The path in a web address, such as Label Studio's or a signed one."""
    if packed := re.search(r"[?&]fileuri=([^&]+)", address):
        with contextlib.suppress(ValueError):
            return base64.urlsafe_b64decode(unquote(packed[1]) + "==").decode()
    local = re.search(r"[?&]d=([^&]+)", address)
    return unquote(local[1] if local else address.partition("?")[0])


def _parts(path: str) -> tuple[str, ...]:
    """A path without what tools change: case, slashes, the extension and a number's zeros."""
    *folders, name = re.split(r"[/\\]+", normalised(path).casefold())
    name = name.rpartition(".")[0] if has_image_suffix(name) else name
    return *folders, re.sub(r"^0*(\d+)(\.0)?$", r"\1", name)
