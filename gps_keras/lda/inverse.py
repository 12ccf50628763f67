"""The inverse of a scatter plus a diagonal. A small change of either reuses the factorisation."""

import functools
from typing import Self

import numpy as np
import scipy  # It loads scipy.linalg on first use, which a prediction does without.

from gps_keras.lda.moments import Moments

# A large scatter is factorised in float32, in half the time, if its condition number is surely low.
_LARGE, _WELL_CONDITIONED = 1000, 1e6
# The share by which a diagonal may differ from the one that was factorised.
_DRIFT = 2e-3


class Factor:
    """`whitener` is the inverse of the Cholesky factor of `matrix + diag(added)`.

    It takes the memory of `matrix`, of which it reads the lower triangle.
    """

    def __init__(self, matrix: np.ndarray, added: np.ndarray) -> None:
        if len(added) < _LARGE or np.sum(matrix.diagonal() / added) > _WELL_CONDITIONED:
            matrix = matrix.astype(float, copy=False)
        np.fill_diagonal(matrix, matrix.diagonal() + added)
        upper = scipy.linalg.cholesky(matrix.T, overwrite_a=True, check_finite=False)
        invert = scipy.linalg.get_lapack_funcs("trtri", [upper])
        self.whitener, self.added = invert(upper, overwrite_c=True)[0].T, added

    @functools.cached_property
    def diagonal(self) -> np.ndarray:
        """Of the inverse."""
        return np.einsum("ij,ij->j", self.whitener, self.whitener)

    def times(self, columns: np.ndarray, transposed: bool = False) -> np.ndarray:
        multiply = scipy.linalg.get_blas_funcs("trmm", [self.whitener])
        return multiply(1, self.whitener.T, columns, trans_a=not transposed).astype(float)


class Inverse:
    """Of a factor's matrix plus the outer products of `rows` times `signs`, by Woodbury's identity.

    `solve` takes `added` for the factor's own diagonal, and the others make do with that.
    """

    def __init__(
        self, factor: Factor, added: np.ndarray, rows: np.ndarray, signs: np.ndarray
    ) -> None:
        self.factor, self._drift = factor, added - factor.added
        self._rows = factor.times(rows.T)
        self._core = np.linalg.inv(np.diag(signs) + self._rows.T @ self._rows)

    @classmethod
    def of_matrix(cls, matrix: np.ndarray, added: np.ndarray) -> Self:
        return cls(Factor(matrix, added), added, matrix[:0], np.zeros(0))

    @classmethod
    def of_moments(cls, moments: Moments, added: np.ndarray) -> Self:
        factor = moments.shared.get(Factor)
        if not factor or np.abs(added / factor.added - 1).max() > _DRIFT:
            factor = moments.shared[Factor] = Factor(moments.triangle(pending=False), added)
        signs = np.repeat([1.0, -1.0], [len(moments.added), len(moments.removed)])
        return cls(factor, added, np.concatenate([moments.added, moments.removed]), signs)

    def solve(self, columns: np.ndarray) -> np.ndarray:
        solved = self._solve(columns)
        return solved - self._solve(self._drift[:, None] * solved) if self._drift.any() else solved

    def products(self, groups: np.ndarray) -> np.ndarray:
        """(groups, size, size), of the vectors of each of (groups, size, d) with each other."""
        whitened = self.factor.times(np.concatenate(groups).T).T.reshape(groups.shape)
        along = whitened @ self._rows
        return whitened @ whitened.swapaxes(1, 2) - along @ self._core @ along.swapaxes(1, 2)

    def fitted(self) -> float:
        """The trace of the inverse times the scatter."""
        rows = self.factor.times(self._rows, transposed=True)
        diagonal = self.factor.diagonal - np.sum(rows @ self._core * rows, 1)
        return float(np.sum(1 - self.factor.added * diagonal))

    def _solve(self, columns: np.ndarray) -> np.ndarray:
        whitened = self.factor.times(columns)
        whitened -= self._rows @ (self._core @ (self._rows.T @ whitened))
        return self.factor.times(whitened, transposed=True)
