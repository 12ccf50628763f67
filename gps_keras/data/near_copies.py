"""Finding the images that show one shot: resized, recompressed or mirrored copies, and bursts."""

import hashlib
import re
from collections.abc import Iterable

import numpy as np
from PIL import Image

from gps_keras.data.io.images import strips
from gps_keras.data.io.tree import File
from gps_keras.data.source import Sample

# A sketch has a view of the image and one of its mirror image. A view is 28 bytes of signs, the
# mean red, green and blue, and how far a copy may differ.
_VIEW_BYTES = 32
SKETCH_BYTES = 2 * _VIEW_BYTES
_SIGN_BYTES = 28
_SIDE = 12
_FAINTEST_EDGE = 2
_STRONGEST = 16 * _SIDE
_TOLERANCES = (6, 36)
_SAVED_AGAIN = 12  # Saving a photo again as a JPEG seldom changes more signs.
_SORTS, _NEIGHBOURS = 56, 4
# The start of the name of a copy by Roboflow, of a video's frame, or of a shot in a burst.
_SOURCE = re.compile(r"(?i).+?(?=\.rf\.[0-9a-z]{20}|[ _-](frame|burst)[ _-]?\d)")
_EDITS = r"copy|edit|crop|[hv]?flip|mirror|rot|aug|thumb|small|resize|gr[ae]y|blur|\d+x\d+"
_EDIT = re.compile(rf"(?i)([ _-]+({_EDITS})[a-z]*+([ _-]?\d++)?)*\.\w+$")


def _fixed_bytes(count: int) -> np.ndarray:
    """Random, and the same under every NumPy, because models store sketches."""
    return np.frombuffer(hashlib.shake_128(b"gps_keras").digest(count), np.uint8)


_EDGES = 2 * _SIDE * (_SIDE - 1)
_PLANES = np.unpackbits(_fixed_bytes(_SIGN_BYTES * _EDGES)).reshape(-1, _EDGES) * np.float32(2) - 1


def sketch(image: Image.Image) -> bytes:
    """The signs of random projections of a thumbnail's edges, which do not show the image.

    The share of signs in which two sketches differ estimates the angle between their edges
    (Charikar, 2002). All sums are of small whole numbers, so every machine agrees.
    """
    image = image if image.mode == "RGB" else image.convert("RGB")
    small = image.resize((_SIDE, _SIDE), Image.Resampling.BILINEAR, reducing_gap=4)
    grey = np.asarray(small.convert("L"), np.float32)
    edges = np.array([[*np.diff(x, axis=0), *np.diff(x.T, axis=0)] for x in (grey, grey[:, ::-1])])
    # A horizon or an outline is shared by many photos, and must not outweigh the detail.
    detail = np.clip(_SIDE * edges - edges.sum(axis=2, keepdims=True), -_STRONGEST, _STRONGEST)
    busy = np.mean(np.abs(edges) >= _FAINTEST_EDGE)
    if min(image.size) < _SIDE or min(busy, np.mean(np.abs(detail) >= _SIDE)) < 0.1:
        # With so little to go by, only equal pixels make a copy.
        digest = hashlib.shake_128()
        for strip in strips(image):
            digest.update(strip)
        return exact_sketches(np.frombuffer(digest.digest(8), "<u8")).tobytes()
    colour = small.reduce(_SIDE).tobytes()
    # Different objects on one plain background differ in few edges, so less is tolerated.
    tolerance = int(np.clip(80 * (busy - 0.38), *_TOLERANCES))
    signs = np.packbits(detail.reshape(2, -1) @ _PLANES.T > 0, axis=1)
    return b"".join(view.tobytes() + colour + bytes([tolerance]) for view in signs)


def exact_sketches(hashes: np.ndarray) -> np.ndarray:
    """For each 64-bit hash, a sketch that is near only to that of the same hash."""
    views = np.tile(hashes.view(np.uint8).reshape(-1, 8), _VIEW_BYTES // 8)
    views[:, -1] = 0
    return np.tile(views, 2)


def grouped_by_name(samples: Iterable[Sample]) -> list[Sample]:
    """Gives one group to a file and to those beside it that are named as its edits: a_flip.jpg."""
    pairs = [(sample, _EDIT.sub("", sample.picture.path)) for sample in samples]
    plain = {source for x, source in pairs if source == x.picture.path.rpartition(".")[0]}
    edited = {source for x, source in pairs if source != x.picture.path.rpartition(".")[0]} & plain
    return [x._replace(group=x.group or source) if source in edited else x for x, source in pairs]


def family(sample: Sample) -> int:
    """A hash that the images of one source share, where their names say so. Otherwise 0."""
    name = sample.picture.name if isinstance(sample.picture, File) else ""
    if not (source := sample.group or ((match := _SOURCE.match(name)) and match[0])):
        return 0
    # Each class may have its own 1.jpg or video1/.
    return int.from_bytes(hashlib.sha256(ascii((sample.class_name, source)).encode()).digest()[:8])


def near_copy_groups(sketches: np.ndarray, families: np.ndarray) -> np.ndarray:
    """Numbers the groups of images that a chain of near-copies or a family connects, from 0.

    Args:
        sketches: uint8 of shape (N, SKETCH_BYTES).
        families: uint64 of shape (N,), with 0 for an image that has no family.
    """
    if not len(sketches):
        return np.zeros(0, np.int64)
    whole = np.ascontiguousarray(sketches).view(f"V{SKETCH_BYTES}").ravel()
    distinct, place = np.unique(whole, return_inverse=True)
    roots = np.arange(len(distinct))
    named = np.flatnonzero(families)
    _, first, kin = np.unique(families[named], return_index=True, return_inverse=True)
    _join(roots, place[named], place[named[first[kin]]])
    views = distinct.view(np.uint8).reshape(-1, _VIEW_BYTES)
    starts = views.view(np.uint64)[:, :2].T.copy()
    # Near-copies share most bytes, so some order of the bytes sorts them side by side.
    for shuffle in _fixed_bytes(_SORTS * _SIGN_BYTES).reshape(_SORTS, -1):
        keys = views.take(shuffle.argsort(kind="stable")[:8], 1).view(">u8")
        order = _stable_order(keys.ravel().astype(np.uint64))
        words, pairs = starts.take(order, 1), []
        for gap in range(1, _NEIGHBOURS + 1):
            # Their first bytes rule out nearly all pairs.
            differing = np.add(*np.bitwise_count(words[:, :-gap] ^ words[:, gap:]))
            places = np.flatnonzero(differing <= _TOLERANCES[1])
            pairs.append([order[places], order[places + gap]])
        ones, others = np.concatenate(pairs, 1)
        near = _near(views[ones], views[others])
        # Two mirror images would only be a second chance for two unlike photos to match.
        near = near[(ones[near] & others[near] & 1) == 0]
        _join(roots, ones[near] // 2, others[near] // 2)
    return np.unique(roots[place], return_inverse=True)[1]


def originals(sketches: np.ndarray, own: bytes) -> tuple[np.ndarray, bool]:
    """The rows that a sketch is a near-copy of, unmirrored, and whether it is surely the one."""
    views, view = sketches[:, :_VIEW_BYTES].copy(), np.frombuffer(own, np.uint8)[:_VIEW_BYTES]
    rows = _near(views, np.tile(view, (len(views), 1)))
    differing = np.bitwise_count((views[rows] ^ view)[:, :_SIGN_BYTES]).sum()
    return rows, bool(len(rows) == 1 and differing <= _SAVED_AGAIN)


def _stable_order(keys: np.ndarray) -> np.ndarray:
    """As a stable argsort gives it, by two of NumPy's unstable sorts, which are far quicker."""
    order = keys.argsort()
    ranks = np.cumsum(np.diff(keys[order], prepend=keys[order[0]]) > 0)
    return np.sort(ranks << 32 | order) & (2**32 - 1)


def _near(ones: np.ndarray, others: np.ndarray) -> np.ndarray:
    """The rows in which two arrays of views are near-copies."""
    words = np.bitwise_count(ones.view(np.uint32) ^ others.view(np.uint32))
    differing = sum(words[:, n] for n in range(_SIGN_BYTES // 4))
    tolerances = np.minimum(ones[:, -1], others[:, -1])
    rows = np.flatnonzero(differing <= tolerances)
    colours = ones[rows, _SIGN_BYTES:-1].astype(int) - others[rows, _SIGN_BYTES:-1]
    return rows[np.abs(colours).max(axis=1) <= 0.75 * tolerances[rows]]


def _join(roots: np.ndarray, ones: np.ndarray, others: np.ndarray) -> None:
    """Merges each pair's groups. `roots` holds the lowest member of each member's group."""
    while (roots[ones] != roots[others]).any():
        low, high = np.sort([roots[ones], roots[others]], axis=0)
        np.minimum.at(roots, high, low)
        while (roots != roots[roots]).any():
            roots[:] = roots[roots]
