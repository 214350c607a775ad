"""Factorizations of dense and sparse matrices, and the choice of their back end."""

from contextlib import suppress
from typing import Protocol

import numpy as np
import scipy.linalg as la
import scipy.sparse as sp
from scipy.sparse.linalg import LinearOperator, onenormest

from .bordered import Bordered, border_of
from .matrices import EPS, Array, Matrix, dense, is_symmetric, scaled
from .superlu import SharedSuperLU, SuperLU, has_positive_pivots, has_weak_diagonal
from .supernodal import Orderings, Supernodal, has_positive_inertia

THREADED_SIZE = 3000  # states; smaller solves are over before a thread has started
_WIDE = 200  # the bandwidth from which supernodes beat SuperLU; twice this where it is at its best


class Factorization(Protocol):
    """A factored square matrix M, real or complex."""

    size: int  # the number of entries in sparse factors; 0 for dense ones

    def solve(self, X: Matrix, transposed: bool = False) -> Array:
        """Return M⁻¹X, or M⁻ᵀX, as a dense array."""


def factorize(M: Matrix, shared: bool = False, orderings: Orderings | None = None) -> Factorization:
    """Factor M, or raise `numpy.linalg.LinAlgError` if it is singular.

    Pass `shared` if another thread may be the one to drop the factors. Calls with the same
    `orderings` analyse each sparsity pattern once.
    """
    if not sp.issparse(M) or M.shape[0] == 0:
        return _DenseLU(dense(M))
    if M.shape[0] < THREADED_SIZE:
        return SuperLU(M)
    orderings = orderings or Orderings()
    if (border := border_of(M)).size:
        with suppress(np.linalg.LinAlgError):
            return Bordered(M, border, lambda inner: factorize(inner, shared, orderings))
    if (width := orderings.bandwidth(M)) >= _WIDE:
        symmetric = is_symmetric(M)
        if symmetric or width >= 2 * _WIDE or has_weak_diagonal(M):
            with suppress(np.linalg.LinAlgError):  # SuperLU has more pivots to choose from
                return Supernodal(M, symmetric, orderings)
    return SharedSuperLU(M) if shared else SuperLU(M)


class _DenseLU:
    size = 0

    def __init__(self, M: Array) -> None:
        if M.size:  # LAPACK rejects an empty matrix
            *self._factors, info = la.get_lapack_funcs("getrf", (M,))(M)
            if info:
                raise np.linalg.LinAlgError("the matrix is singular")

    def solve(self, X: Matrix, transposed: bool = False) -> Array:
        X = dense(X)
        return la.lu_solve(self._factors, X, int(transposed), check_finite=False) if X.size else X


def is_singular(M: Matrix) -> bool:
    """Tell whether M is singular to rounding, whatever the units of its rows and columns."""
    n = M.shape[0]
    if n == 0:
        return False
    sizes, left, right = abs(M), np.ones(n), np.ones(n)
    for _ in range(8):
        rows, columns = left * (sizes @ right), (left @ sizes) * right
        if not (rows.all() and columns.all()):
            return True
        left, right = left * rows**-0.5, right * columns**-0.5
    try:
        lu = factorize(scaled(left, M, right))
    except np.linalg.LinAlgError:
        return True
    inverse = LinearOperator(
        (n, n), lu.solve, rmatvec=lambda x: lu.solve(x, transposed=True), dtype=float
    )
    # One column keeps the estimate off NumPy's global random state. It starts from all ones,
    # to which a null vector may be orthogonal, so an irregular vector is tried too.
    probe = np.cos(np.arange(n) ** 2.0)
    size = max(onenormest(inverse, t=1), abs(lu.solve(probe)).sum() / abs(probe).sum())
    return not size < 0.01 / EPS


def is_positive_definite(M: Matrix) -> bool:
    """Tell whether the symmetric M is positive definite by more than rounding."""
    diagonal = M.diagonal()
    if not np.all(diagonal > 0):
        return False
    M = scaled(diagonal**-0.5, M, diagonal**-0.5)
    margin = 100 * EPS
    if abs(M).sum(axis=1).max(initial=0) < 2 - margin:  # diagonally dominant
        return True
    M = M - margin * sp.eye_array(len(diagonal))
    try:
        if sp.issparse(M):
            wide = len(diagonal) >= THREADED_SIZE and Orderings().bandwidth(M) >= _WIDE
            return has_positive_inertia(M) if wide else has_positive_pivots(M)
        return bool(np.isfinite(np.linalg.cholesky(M)).all())
    except np.linalg.LinAlgError:
        return False


def solve_accurately(M: Matrix, F: Array, tol: float) -> Array:
    """Return M⁻¹F, or raise `LinAlgError` if M is too close to singular for this relative error."""
    factors = factorize(M)
    X = factors.solve(F)
    errors = np.linalg.norm(factors.solve(M @ X - F), axis=0)
    if not np.all(errors <= tol * np.linalg.norm(X, axis=0)):
        raise np.linalg.LinAlgError("the matrix is singular to rounding")
    return X
