"""The scores of slda_plus, which are fair to a class of few images. docs/methods.md has them."""

import functools

import numpy as np

from gps_keras.lda.discriminant import Discriminant

# A length that is mostly noise cannot be corrected exactly, so it keeps this share.
_SHORTEST = 0.5
# Of the mean squared length. Without it, a class that lies between two others would never win.
_LIFT = 0.1
# The images of a class stray further from a mean that is noisy, so such a class needs more room.
_ROOM = 0.15


class CosineDiscriminant(Discriminant):
    """Scores by the angle to each class's mean, seen from the centre under the inverse covariance.

    A mean of n images carries 1/n of an image's noise, which makes it seem further from every
    image than it is. What that noise adds to each product and length, on average, is taken off.
    """

    @functools.cached_property
    def noise(self) -> float:
        """The squared length of a new image's offset from the true mean of its class.

        The learnt images' own offsets are shorter, because the covariance was fitted to them.
        Generalised cross-validation corrects that from the statistics alone.
        """
        fitted, free = self._inverse.fitted(), self._total - len(self._counts)
        return float(self._total * fitted / max(free - fitted, 1e-6 * free)) if free else 0.0

    def usual_scores(self) -> np.ndarray:
        return self._scale / self._slopes / np.mean(1 / self._slopes)

    def _pulls(self, counts: np.ndarray) -> np.ndarray:
        return counts / (counts + 1)

    def _lines(self, lengths: np.ndarray, counts: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        shares = self._pulls(counts) / self._pulls(counts).sum(-1, keepdims=True)
        noise = self.noise / counts
        of_centre = np.sum(shares**2 * noise, -1, keepdims=True)
        lengths = np.maximum(lengths - (1 - 2 * shares) * noise - of_centre, _SHORTEST * lengths)
        usual = lengths.mean(-1, keepdims=True) + 1e-12
        norms = np.sqrt(lengths + _LIFT * usual)
        slopes = 1 / (norms * norms.mean(-1, keepdims=True))
        shifts = slopes * (shares * noise - of_centre + _LIFT * usual)
        return slopes, shifts + _ROOM * noise / (noise + usual)

    def _comparable(self, scores: np.ndarray, *_: np.ndarray) -> np.ndarray:
        return scores
