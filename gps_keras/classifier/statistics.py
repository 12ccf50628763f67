"""All that a frozen model knows of its images: their feature vectors, or else their moments."""

import dataclasses
from collections.abc import Mapping

import numpy as np

from gps_keras.lda.moments import Moments
from gps_keras.storage.record import Record
from gps_keras.utils.arrays import ranks_within

MOST_VECTORS = 5000
"""About as many bytes as the covariance of `slda_plus` on DINOv2 takes."""
# Few vectors are solved sooner by their Gram matrix: up to this share of their features' number.
_GRAM_SHARE, _FEWEST_FOR_MOMENTS = 0.5, 1000


@dataclasses.dataclass(frozen=True, eq=False)
class Statistics:
    """While it has every image's vector, every change is exact.

    Attributes:
        counts: The images of each label.
        rows, vectors: The images whose vectors are kept, in float16. The moments take in the
            rounded vectors too, or taking one out would leave its rounding behind.
        moments: Of all images, or None if `vectors` are all of them and quicker to solve from.
    """

    counts: np.ndarray
    rows: Record
    vectors: np.ndarray
    moments: Moments | None = None

    @classmethod
    def of(cls, rows: Record, vectors: np.ndarray, moments: Moments | None = None) -> "Statistics":
        """Keeps no more vectors than `MOST_VECTORS`, and moments only where they are of use."""
        whole = cls(np.bincount(rows.labels), rows, vectors)
        few = min(MOST_VECTORS, max(_FEWEST_FOR_MOMENTS, int(_GRAM_SHARE * vectors.shape[1])))
        if len(rows) <= few and (not moments or moments.counts.sum() == len(rows)):
            return whole
        moments = moments or whole.all_moments()
        if len(rows) > MOST_VECTORS:
            rows, vectors = rows[kept := even_sample(rows, MOST_VECTORS)], vectors[kept]
        return cls(moments.counts, rows, vectors, moments)

    @classmethod
    def empty(cls, size: int) -> "Statistics":
        return cls.of(Record.of_hashes(), np.zeros((0, size), np.float16))

    @classmethod
    def from_arrays(cls, arrays: Mapping[str, np.ndarray]) -> "Statistics":
        rows, vectors = Record.from_arrays(arrays, "kept"), arrays["vectors"]
        if "scatter" not in arrays:
            return cls(np.bincount(rows.labels), rows, vectors)
        none = np.zeros((0, size := vectors.shape[1]), np.float32)
        if arrays["scatter"].shape != (size * (size + 1) // 2,):
            raise ValueError("the scatter is of other features")
        pending = arrays.get("added", none), arrays.get("removed", none)
        moments = Moments(arrays["moment_counts"], arrays["means"], arrays["scatter"], *pending)
        return cls(moments.counts, rows, vectors, moments)

    def arrays(self) -> dict[str, np.ndarray]:
        arrays = {**self.rows.arrays("kept"), "vectors": self.vectors}
        if own := self.moments:
            arrays |= {"moment_counts": self.counts, "means": own.means, "scatter": own.packed}
            arrays |= {"added": own.added, "removed": own.removed}
        return arrays

    def without_traces(self) -> "Statistics":
        """Of the images that were taken out, whose rows the moments may still have pending."""
        has_all = not self.moments or self.counts.sum() == len(self.rows)
        moments = None if has_all else self.moments and self.moments.settled()
        return self.of(self.rows, self.vectors, moments)

    def all_moments(self, classes: int = 0) -> Moments:
        """With room for at least so many classes."""
        classes = max(classes, len(self.counts))
        if self.moments is None:
            return Moments.empty(classes, self.vectors.shape[1]).plus(
                self.vectors, self.rows.labels
            )
        spare = classes - len(self.counts)
        means = np.pad(self.moments.means, ((0, spare), (0, 0))) if spare else self.moments.means
        return dataclasses.replace(
            self.moments, counts=np.pad(self.counts, (0, spare)), means=means
        )

    def merged(self, other: "Statistics", mapping: np.ndarray) -> "Statistics":
        """With all of `other`, whose label c becomes `mapping[c]`."""
        arriving, moments = other.rows.relabelled(mapping), None
        classes = mapping.max(initial=-1) + 1
        if other.moments:
            moments = self.all_moments(classes).merged(other.all_moments(len(mapping)), mapping)
        elif self.moments:
            moments = self.all_moments(classes).plus(other.vectors, arriving.labels)
        vectors = np.concatenate([self.vectors, other.vectors])
        return self.of(self.rows.joined(arriving), vectors, moments)

    def without(self, rows: Record, vectors: np.ndarray) -> "Statistics":
        """Without these images, which it has taken in with these vectors."""
        places, vectors = self.rows.find(rows.hashes), vectors.copy()
        vectors[places >= 0] = self.vectors[places[places >= 0]]
        stays = ~np.isin(self.rows.hashes, rows.hashes)
        moments = self.moments and self.moments.minus(vectors, rows.labels)
        return self.of(self.rows[stays], self.vectors[stays], moments)

    def relabelled(self, mapping: np.ndarray) -> "Statistics":
        """Label c becomes `mapping[c]`, or goes where that is -1.

        An image that goes, and whose vector was not kept, leaves its share of the scatter behind.
        """
        goes = mapping[self.rows.labels] < 0
        rest = self.without(self.rows[goes], self.vectors[goes])
        moments = rest.moments and Moments.empty(mapping.max() + 1, self.vectors.shape[1]).merged(
            rest.all_moments(len(mapping)), mapping
        )
        return self.of(rest.rows.relabelled(mapping), rest.vectors, moments)


def even_sample(rows: Record, count: int, groups: np.ndarray | None = None) -> np.ndarray:
    """At most `count` rows, shared evenly among the classes, with near-copies kept together."""
    if len(rows) <= count:
        return np.arange(len(rows))
    groups = rows.groups if groups is None else groups
    ranks = ranks_within(rows.labels, np.lexsort((rows.hashes, groups)))
    # Two images of some classes can be left out in turn, and one image of each cannot.
    turns = np.maximum(ranks, 1)
    _, first = np.unique(rows.labels[ranks == 0], return_index=True)
    class_order = groups[ranks == 0][first][np.unique(rows.labels, return_inverse=True)[1]]
    return np.sort(np.lexsort((ranks, class_order, turns))[:count])
