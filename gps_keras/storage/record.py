"""Which images a model has learnt, and under which labels. No image can be made from it."""

import dataclasses
import functools
import hashlib
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from gps_keras.data.near_copies import SKETCH_BYTES, exact_sketches, family, near_copy_groups
from gps_keras.data.source import Sample

UNKNOWN = -1
"""The label of an image that a run of format 2 learnt. It recorded no labels."""


def image_hashes(images: Iterable[np.ndarray]) -> np.ndarray:
    """Of the pixels at the model's size, so that names, labels and containers do not matter."""
    return np.frombuffer(b"".join(hashlib.sha256(x.data).digest()[:8] for x in images), "<u8")


class Photo(NamedTuple):
    """A sample once decoded. `inputs` is what a model learns from, if that was asked for."""

    sample: Sample
    hash: int
    sketch: bytes
    inputs: Any


@dataclasses.dataclass(frozen=True, eq=False)
class Record:
    """A row per image. `sketches` and `families` are what `near_copy_groups` takes."""

    hashes: np.ndarray
    labels: np.ndarray
    sketches: np.ndarray
    families: np.ndarray

    @classmethod
    def of_hashes(cls, hashes: Any = (), labels: Any = UNKNOWN) -> "Record":
        """Of images whose pixels are gone. None of them counts as another's near-copy."""
        hashes = np.array(hashes, "<u8")
        sketches = exact_sketches(hashes)
        labels = np.broadcast_to(labels, hashes.shape).astype(np.int64)
        return cls(hashes, labels, sketches, np.zeros_like(hashes))

    @classmethod
    def of_photos(cls, photos: Sequence[Photo], labels: Sequence[int]) -> "Record":
        sketches = np.frombuffer(b"".join(photo.sketch for photo in photos), np.uint8)
        return cls(
            np.array([photo.hash for photo in photos], "<u8"),
            np.array(labels, np.int64),
            sketches.reshape(-1, SKETCH_BYTES),
            np.array([family(photo.sample) for photo in photos], "<u8"),
        )

    @classmethod
    def from_arrays(cls, arrays: Mapping[str, np.ndarray], prefix: str) -> "Record":
        return cls(*(arrays[f"{prefix}_{field.name}"] for field in dataclasses.fields(cls)))

    def arrays(self, prefix: str) -> dict[str, np.ndarray]:
        return {f"{prefix}_{x.name}": getattr(self, x.name) for x in dataclasses.fields(self)}

    def __len__(self) -> int:
        return len(self.hashes)

    def __getitem__(self, rows: Any) -> "Record":
        return Record(*(column[rows] for column in self.arrays("").values()))

    def joined(self, *others: "Record") -> "Record":
        columns = zip(*(each.arrays("").values() for each in (self, *others)), strict=True)
        return Record(*map(np.concatenate, columns))

    def find(self, hashes: Any) -> np.ndarray:
        """The row of each hash, or -1."""
        hashes = np.asarray(hashes, "<u8")
        if not len(self):
            return np.full(hashes.shape, -1)
        places = np.searchsorted(self.hashes, hashes, sorter=self._order)
        rows = self._order[np.minimum(places, len(self) - 1)]
        return np.where(self.hashes[rows] == hashes, rows, -1)

    def without(self, hashes: Any) -> "Record":
        return self[~np.isin(self.hashes, np.asarray(hashes, "<u8"))]

    def relabelled(self, mapping: np.ndarray) -> "Record":
        """Label c becomes `mapping[c]`. Where that is -1, its rows go."""
        labels = np.append(mapping, UNKNOWN).astype(np.int64)[self.labels]
        return dataclasses.replace(self, labels=labels)[(labels >= 0) | (self.labels == UNKNOWN)]

    @functools.cached_property
    def groups(self) -> np.ndarray:
        """A number from 0 per row, which the near-copies within one class share.

        The numbers rise with each group's lowest hash, so they are a repeatable random order.
        """
        copies = near_copy_groups(self.sketches, self.families)
        keys = copies * (self.labels.max(initial=0) + 2) + self.labels
        _, first, index = np.unique(keys[self._order], return_index=True, return_inverse=True)
        groups = np.empty(len(self), np.int64)
        groups[self._order] = np.argsort(np.argsort(first))[index]
        return groups

    @functools.cached_property
    def _order(self) -> np.ndarray:
        return np.argsort(self.hashes)
