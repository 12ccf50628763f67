"""Counting a burst as one photo: its frames say little more about a class than one of them does."""

import numpy as np

from gps_keras.classifier.statistics import Statistics
from gps_keras.utils.arrays import class_means

# Of the variance between a class's groups. Frames that differ more, as in a long video, all count.
_WIDEST_BURST = 0.5
_GROUPS_COMPARED = 1000


def with_bursts_as_one(kept: Statistics, last_size: int) -> tuple[Statistics, np.ndarray]:
    """Puts each burst's mean in place of its frames. Returns too each old row's place in the new.

    A burst is a group of near-copies whose `last_size` last features hardly vary.
    """
    rows, groups = kept.rows, kept.rows.groups
    in_burst = _are_bursts(kept.vectors[:, -last_size:], groups, rows.labels)[groups]
    if not in_burst.any():
        return kept, np.arange(len(rows))
    # The lowest hash stands for a burst, so that the order of learning does not matter.
    order = np.argsort(rows.hashes)
    lowest = order[np.unique(groups[order], return_index=True)[1]]
    stand_ins = np.where(in_burst, lowest[groups], np.arange(len(rows)))
    first, places = np.unique(stand_ins, return_inverse=True)
    vectors = kept.vectors[first]
    merged, _, means = class_means(kept.vectors[in_burst], places[in_burst])
    vectors[merged], labels = means, rows.labels[first]
    if not kept.moments:
        return Statistics(np.bincount(labels), rows[first], vectors), places
    rest = kept.moments.minus(kept.vectors[in_burst], rows.labels[in_burst])
    moments = rest.plus(vectors[merged], labels[merged])
    return Statistics(moments.counts, rows[first], vectors, moments), places


def _are_bursts(features: np.ndarray, groups: np.ndarray, labels: np.ndarray) -> np.ndarray:
    """For each group. If no class has two groups, the frames are all that shows how images vary."""
    sizes, owners = np.bincount(groups), labels[np.unique(groups, return_index=True)[1]]
    # The groups are in a random order, and some of them are enough to show how groups vary.
    used = (np.arange(len(sizes)) < _GROUPS_COMPARED) | (sizes > 1)
    are_bursts, free = np.zeros(len(sizes), bool), used.sum() - len(np.unique(owners[used]))
    if free and sizes.max() > 1:
        features = features[used[groups]].astype(float)
        _, own, means = class_means(features, groups[used[groups]])
        _, index, centres = class_means(means, owners[used])
        between = np.sum((means - centres[index]) ** 2) / free
        within = np.bincount(own, np.sum((features - means[own]) ** 2, 1))
        are_bursts[used] = within < _WIDEST_BURST * between * (sizes[used] - 1)
    return are_bursts
