"""A sparse matrix with a few full rows or columns, which would slow any ordering down."""

from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.linalg as la
import scipy.sparse as sp

from .matrices import Array, Matrix, dense


def border_of(M: Matrix) -> Array:
    """Return the states whose row or column is nearly full, if they are few."""
    M, n = sp.csr_array(M), M.shape[0]
    lengths = np.maximum(np.diff(M.indptr), np.bincount(M.indices, minlength=n))
    border = np.flatnonzero(lengths > max(n / 4, 30 * np.median(lengths), 1000))
    return border if len(border) <= 200 else border[:0]


class Bordered:
    """The border is eliminated last, through its small Schur complement."""

    def __init__(self, M: Matrix, border: Array, factorize: Callable[[Matrix], Any]) -> None:
        M, self._border = sp.csr_array(M), border
        self._inner = np.setdiff1d(np.arange(M.shape[0]), border)
        self._factors = factorize(M[self._inner][:, self._inner])
        rows, columns = dense(M[border][:, self._inner]), dense(M[self._inner][:, border])
        self._gains = self._factors.solve(columns), self._factors.solve(rows.T, True)
        self._complement = dense(M[border][:, border]) - rows @ self._gains[0]
        self.size = self._factors.size
        probe = np.cos(np.arange(M.shape[0]) ** 2.0)
        x = self.solve(probe)
        if not la.norm(M @ x - probe) <= 1e-13 * la.norm(abs(M) @ abs(x)):
            raise np.linalg.LinAlgError("the matrix needs its border for pivots")

    def solve(self, X: Matrix, transposed: bool = False) -> Array:
        X = dense(X)
        right, left = self._gains[::-1] if transposed else self._gains
        small = self._complement.T if transposed else self._complement
        outer = np.linalg.solve(small, X[self._border] - left.T @ X[self._inner])
        result = np.empty(X.shape, outer.dtype)
        result[self._border] = outer
        result[self._inner] = self._factors.solve(X[self._inner], transposed) - right @ outer
        return result
