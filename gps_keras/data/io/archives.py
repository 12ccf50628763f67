"""Zip and tar archives as folders. Nothing is unpacked, so no entry can write anywhere."""

import contextlib
import lzma
import re
import tarfile
import zipfile
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import IO

from gps_keras.data.io.images import has_image_suffix
from gps_keras.data.io.tree import File, Folder, is_junk
from gps_keras.utils.errors import InputError
from gps_keras.utils.text import a_few, detect_encoding, reason

SUFFIX = r"\.(zip|tar|tgz|tbz2?|txz|tar\.(gz|bz2|xz))"
READ_ERRORS = (OSError, EOFError, zipfile.BadZipFile, tarfile.TarError, zlib.error, lzma.LZMAError)

# An archive may hold the larger of these two.
ALWAYS_ALLOWED_BYTES = 4 * 10**9
MAX_EXPANSION = 200

# The format prescribes the first, but Windows writes names in the code page of its own language.
_ZIP_CODE_PAGES = ("cp437", "cp866", "cp932", "cp949", "gb18030", "big5hkscs")
_ENCRYPTED_FLAG = 0x1
_UTF8_FLAG = 0x800
_ZIP_METHODS = (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED, zipfile.ZIP_BZIP2, zipfile.ZIP_LZMA)


class _ZipMember(File):
    __slots__ = ("_archive", "_info")

    def __init__(self, path: str, archive: zipfile.ZipFile, info: zipfile.ZipInfo) -> None:
        super().__init__(path, info.header_offset)
        self._archive = archive
        self._info = info

    def open(self) -> IO[bytes]:
        return self._archive.open(self._info)

    def size(self) -> int:
        return self._info.file_size


class _TarMember(File):
    __slots__ = ("_head", "_member", "_tar")

    def __init__(self, path: str, tar: tarfile.TarFile, member: tarfile.TarInfo) -> None:
        super().__init__(path, member.offset)
        self._tar = tar
        self._member = member
        # Taken in passing, since going back in a compressed tar means starting it again.
        self._head = super().head() if member.isfile() and not has_image_suffix(path) else b""

    def open(self) -> IO[bytes]:
        with contextlib.suppress(KeyError, RecursionError):
            if stream := self._tar.extractfile(self._member):
                return stream
        raise FileNotFoundError("a link to something that is not a file in the archive")

    def size(self) -> int:
        return self._member.size

    def head(self) -> bytes:
        return self._head


@contextlib.contextmanager
def open_archive(path: Path) -> Iterator[Folder]:
    """Yields the top folder of a zip or tar file, whatever its extension."""
    with contextlib.ExitStack() as stack:
        try:
            # Tar comes first because a tar that ends with a zip inside also passes for a zip.
            if tarfile.is_tarfile(path):
                members = _tar_members(path, stack.enter_context(tarfile.open(path)))
            elif zipfile.is_zipfile(path):
                members = _zip_members(path, stack.enter_context(zipfile.ZipFile(path)))
            elif not re.search(f"{SUFFIX}$", path.name, re.IGNORECASE):
                raise InputError(
                    f"{path} is not a folder, a zip or tar archive, or a table. Give one of those."
                )
            else:
                raise InputError(
                    f"{path} is not a zip or tar archive, or is cut short. "
                    "Fetch it again, or unpack it and give the folder."
                )
            root = _as_folder(path, members)
        except (*READ_ERRORS, UnicodeDecodeError, NotImplementedError) as error:
            raise InputError(
                f"Cannot read the archive {path}: {reason(error)}. Fetch or pack it again."
            ) from error
        yield root


def _zip_members(path: Path, archive: zipfile.ZipFile) -> Iterator[tuple[str, File | None]]:
    legacy: set[str] = set()
    for info in archive.infolist():
        if info.flag_bits & _ENCRYPTED_FLAG or info.compress_type not in _ZIP_METHODS:
            raise InputError(
                f"{path} has a password or an unusual compression method. "
                "Unpack it and give the folder."
            )
        name = info.filename
        if not info.flag_bits & _UTF8_FLAG:
            try:
                # macOS and Info-ZIP write UTF-8 without saying so.
                name = name.encode("cp437").decode("utf-8")
            except UnicodeError:
                folders = name.rpartition("/" if "/" in name else "\\")[0].split("/")
                legacy.update(folder for folder in folders if not folder.isascii())
        # In Shift JIS, a backslash's byte can be half of a letter.
        name = name if "/" in name and not name.isascii() else name.replace("\\", "/")
        yield name, None if name.endswith("/") else _ZipMember(f"{path}/{name}", archive, info)
    names = "/".join(sorted(legacy)).encode("cp437")
    if names and detect_encoding(names, *_ZIP_CODE_PAGES) != "cp437":
        raise InputError(
            f"{path} does not say the code page of its folder names, such as {a_few(legacy, 1)}. "
            "Unpack it where it was made and give the folder, or pack it again with UTF-8 names."
        )


def _tar_members(path: Path, tar: tarfile.TarFile) -> Iterator[tuple[str, File | None]]:
    for member in tar:
        if member.isdir():
            yield member.name, None
        elif member.isfile() or member.islnk() or member.issym():
            yield member.name, _TarMember(f"{path}/{member.name}", tar, member)
    # tarfile takes a cut or a damaged header for the end. The real end is padded with zeros, and
    # reading them also makes the decompressor verify its checksum.
    if set(tar.fileobj.read(1 << 22)) != {0}:
        raise tarfile.ReadError("it is cut short or damaged")


def _as_folder(path: Path, members: Iterator[tuple[str, File | None]]) -> Folder:
    root = Folder(str(path), path.name)
    limit = max(ALWAYS_ALLOWED_BYTES, MAX_EXPANSION * path.stat().st_size)
    unpacked = 0
    for name, file in members:
        unpacked += file.size() if file else 0
        if unpacked > limit:
            raise InputError(
                f"{path} unpacks to over {limit / 1e9:,.0f} GB, past the limit of {MAX_EXPANSION} "
                "times its own size. If you trust it, unpack it and give the folder."
            )
        parts = [part for part in name.split("/") if part not in ("", ".")]
        if ".." in parts:
            raise InputError(
                f"{path} has an entry that points outside it: {name}. "
                "Pack it again from inside the data's folder."
            )
        if parts:
            _add(root, parts, file)
    return root


def _add(folder: Folder, parts: list[str], file: File | None) -> None:
    for part in parts[:-1] if file else parts:
        if is_junk(part):
            folder.hidden_folders.add(part)
            return
        child = folder.entries.get(part)
        if not isinstance(child, Folder):
            child = folder.entries[part] = Folder(f"{folder.path}/{part}", part)
        folder = child
    if file and not is_junk(parts[-1]):
        folder.entries[parts[-1]] = file
