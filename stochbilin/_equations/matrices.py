"""Operations that treat dense and sparse matrices alike."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np
import scipy.linalg as la
import scipy.sparse as sp

Array: TypeAlias = np.ndarray
Matrix: TypeAlias = Any  # an Array or a SciPy sparse array
Source: TypeAlias = list[tuple[Array, Array]]  # the symmetric part of Σ L Rᵀ

EPS = float(np.finfo(float).eps)


@dataclass(frozen=True, eq=False)
class Thin:
    """The matrix ``left @ right``, kept as a tall and a flat factor."""

    left: Matrix
    right: Matrix

    def __matmul__(self, X: Array) -> Array:
        return self.left @ (self.right @ X)

    def __abs__(self) -> "Thin":
        return Thin(abs(self.left), abs(self.right))

    @property
    def T(self) -> "Thin":
        return Thin(self.right.T, self.left.T)


def dense(M: Matrix) -> Array:
    if isinstance(M, Thin):
        return dense(M.left @ M.right)
    return M.toarray() if sp.issparse(M) else M


def identity(n: int) -> Matrix:
    return sp.eye_array(n, format="csr")


def zeros(rows: int, columns: int) -> Matrix:
    """Return zeros, sparse if there are very many."""
    return np.zeros((rows, columns)) if rows * columns <= 10**7 else sp.csr_array((rows, columns))


def zeros_like(M: Matrix) -> Matrix:
    return sp.csr_array(M.shape) if sp.issparse(M) else np.zeros(M.shape)


def selection(n: int, states: Array) -> Matrix:
    """Return the columns `states` of the n×n identity."""
    count = len(states)
    return sp.csr_array((np.ones(count), (states, np.arange(count))), shape=(n, count))


def selected(V: Matrix) -> Array | None:
    """Return the states of which V is the `selection`, or None if it is not one."""
    columns = sp.csc_array(V)
    is_selection = np.all(np.diff(columns.indptr) == 1) and np.all(columns.data == 1)
    return columns.indices if is_selection else None


def times(M: Matrix | None, X: Matrix) -> Matrix:
    """Return ``M @ X``, with None standing for the identity."""
    return X if M is None else M @ X


def sandwich(left: Matrix | None, X: Array, right: Matrix | None) -> Array:
    """Return ``left @ X @ right.T``, with None standing for the identity."""
    return times(right, times(left, X).T).T


def norm(M: Matrix) -> float:
    """Return the Frobenius norm, also where the squares of the entries over- or underflow."""
    entries = np.ravel(M.data if sp.issparse(M) else M, order="K")
    entries = entries if entries.dtype.kind in "fc" else entries.astype(float)
    plain = float(np.sqrt(np.vdot(entries, entries).real))  # which never warns, unlike np.dot
    if 1e-140 < plain < 1e140 or entries.size == 0:
        return plain
    return float(la.norm(entries, check_finite=False))


def largest(M: Matrix) -> float:
    """Return the largest absolute entry."""
    return float(np.abs(M.data if sp.issparse(M) else M).max(initial=0.0))


def is_zero(M: Matrix) -> bool:
    return not np.any(M.data if sp.issparse(M) else M)


def is_symmetric(M: Matrix) -> bool:
    """Tell whether each entry equals its mirror image to rounding."""
    excess = abs(M - M.T) - 8 * EPS * abs(M)
    return not np.any((excess.data if sp.issparse(M) else excess) > 0)


def is_identity(M: Matrix) -> bool:
    count = M.count_nonzero() if sp.issparse(M) else np.count_nonzero(M)
    return M.shape == (count, count) and bool(np.all(M.diagonal() == 1))


def read_only(M: Matrix) -> Matrix:
    """Lock the entries of M, and return a view through which M itself cannot be changed."""
    if not sp.issparse(M):
        M.flags.writeable = False
        return M.view()
    M.sum_duplicates()  # SciPy would otherwise do this later, in place
    return type(M)(tuple(read_only(part) for part in (M.data, M.indices, M.indptr)), M.shape)


def stacked(blocks: Sequence[Sequence[Matrix | None]]) -> Matrix:
    """Return a block matrix, with None for zeros. It is sparse if any block is."""
    result = sp.block_array(
        [[None if M is None else sp.coo_array(M) for M in row] for row in blocks], format="csr"
    )
    return result if any(sp.issparse(M) for row in blocks for M in row) else result.toarray()


def block_diagonal(matrices: Sequence[Matrix]) -> Matrix:
    places = range(len(matrices))
    return stacked([[M if i == j else None for j in places] for i, M in enumerate(matrices)])


def symmetrized(X: Array) -> Array:
    return (X + X.T) / 2


def nonzero_rows(M: Matrix) -> Array:
    return np.flatnonzero(abs(M).sum(axis=1))


def thin(M: Matrix) -> Thin:
    """Factor M through its nonzero rows or its nonzero columns, whichever are fewer."""
    if isinstance(M, Thin):
        return M
    rows, columns = nonzero_rows(M), nonzero_rows(M.T)
    if len(rows) < len(columns):
        return Thin(selection(M.shape[0], rows), M[rows])
    return Thin(M[:, columns], selection(M.shape[1], columns).T)


def scaled(rows: Array, M: Matrix, columns: Array) -> Matrix:
    """Return ``diag(rows) @ M @ diag(columns)``."""
    if sp.issparse(M):
        return sp.csr_array(sp.diags_array(rows) @ M @ sp.diags_array(columns))
    return rows[:, None] * M * columns


def combination(weights: Sequence[float] | Array, matrices: Sequence[Matrix]) -> Matrix:
    """Return Σ wᵢ Mᵢ, which is sparse if all the matrices are."""
    terms = [w * M for w, M in zip(weights, matrices, strict=True)]
    return sum(terms[1:], terms[0])


def power_of_two(x: Array) -> Array:
    """Round positive numbers to powers of two, which scale without rounding error."""
    return np.exp2(np.round(np.log2(x)))
