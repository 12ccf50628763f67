"""How folders and tables have labelled each image, so that they do not undo a later correction."""

import dataclasses
import functools
import hashlib
from collections.abc import Iterable

import numpy as np

_UNNAMED = ""


@functools.lru_cache(2**16)
def _key(name: str) -> int:
    return int.from_bytes(hashlib.sha256(ascii(name).encode()).digest()[:8])


def _rows(hashes: Iterable[int], data_set: str, labels: Iterable[str]) -> np.ndarray:
    rows = [(x, _key(data_set), _key(label)) for x, label in zip(hashes, labels, strict=True)]
    return np.array(rows, "<u8").reshape(-1, 3)


@dataclasses.dataclass(frozen=True, eq=False)
class Filings:
    """Each row has three hashes: of an image, of a data set's name, and of its last label there."""

    rows: np.ndarray = dataclasses.field(default_factory=lambda: _rows([], _UNNAMED, []))

    def has(self, hashes: Iterable[int]) -> np.ndarray:
        return np.isin(np.fromiter(hashes, "<u8"), self.rows[:, 0])

    def repeated_by(self, data_set: str, labels: dict[int, str]) -> np.ndarray:
        """Whether the data set says nothing new of each image.

        One that has not labelled the image before may be another that was moved or copied.
        """
        new = _rows(labels, data_set, labels.values())
        own = Filings(self.rows[self.rows[:, 1] == _key(data_set)])
        here, anywhere = (
            np.isin(new[:, 0] ^ new[:, 2], x.rows[:, 0] ^ x.rows[:, 2]) for x in (own, self)
        )
        return np.where(own.has(labels), here, anywhere)

    def with_labels(self, labels: dict[int, str], data_set: str = _UNNAMED) -> "Filings":
        return self.joined(Filings(_rows(labels, data_set, labels.values())))

    def joined(self, newer: "Filings") -> "Filings":
        rows = np.concatenate([newer.rows, self.rows])
        return Filings(rows[np.unique(rows[:, 0] ^ rows[:, 1], return_index=True)[1]])

    def with_folder_renamed(self, data_set: str, old: str, new: str) -> "Filings":
        rows, sets = self.rows.copy(), np.array([_key(data_set), _key(_UNNAMED)], "<u8")
        rows[np.isin(rows[:, 1], sets) & (rows[:, 2] == _key(old)), 2] = _key(new)
        return Filings(rows)

    def only_of(self, hashes: np.ndarray) -> "Filings":
        return Filings(self.rows[np.isin(self.rows[:, 0], hashes)])
