"""Combinations of the equations and of the variables that take a singular E to diag(E₁₁, 0).

E₁₁ is a submatrix of full rank, so it is as sparse as E. With it in the leading place,

    [[I, 0], [−E₂₁E₁₁⁻¹, I]] · E · [[I, −E₁₁⁻¹E₁₂], [0, I]] = diag(E₁₁, 0)
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import scipy.linalg as la
import scipy.sparse as sp

from ..._errors import InputError
from ..dense.schur import DENSE_LIMIT
from ..factorization import is_singular
from ..matrices import Array, Matrix, is_symmetric, nonzero_rows, scaled, selection
from .rounding import ROUNDING, blocks, cleaned, equilibrating


@dataclass(frozen=True, eq=False)
class NullSpace:
    """A basis with a unit entry at each of `free`, and the sizes to which its rounding refers."""

    free: Array
    basis: Matrix
    sizes: Matrix

    @property
    def kept(self) -> Array:
        return np.setdiff1d(np.arange(self.basis.shape[0]), self.free)

    def of(self, M: Matrix) -> Matrix:
        """Return M @ basis."""
        return cleaned(M @ self.basis, abs(M) @ self.sizes)


def null_spaces(E: Matrix) -> tuple[NullSpace, NullSpace]:
    """Return those of Eᵀ and of E: the algebraic equations, and the algebraic variables."""
    n, E = E.shape[0], sp.csr_array(E)
    rows, columns = nonzero_rows(E), nonzero_rows(E.T)
    left, right = [], []
    for i, j, block in _doubtful_blocks(E[rows][:, columns]):
        row_scale, column_scale = equilibrating(abs(block))
        found = _dense_null_spaces(scaled(row_scale, block, column_scale))
        left.append((rows[i], row_scale, found[0]))
        right.append((columns[j], column_scale, found[1]))
    return _assembled(n, rows, left), _assembled(n, columns, right)


def _doubtful_blocks(E: Matrix) -> Iterator[tuple[Array, Array, Array]]:
    """Yield the rows, columns and entries of each independent block that may be singular."""
    if E.shape[0] == E.shape[1] and (E.nnz == E.shape[0] or not is_singular(E)):
        return
    labels = blocks(E)
    rows, columns = (np.argsort(side, kind="stable") for side in labels)
    top, first = (np.r_[0, np.cumsum(np.bincount(side))] for side in labels)
    E = E[rows][:, columns]
    for k in np.flatnonzero(np.diff(top) + np.diff(first) > 2):
        i, j = slice(*top[k : k + 2]), slice(*first[k : k + 2])
        block = E[i, j]
        if block.shape[0] == block.shape[1] > 50 and not is_singular(block):
            continue
        if max(block.shape) > DENSE_LIMIT:
            raise InputError(
                f"E is singular within a block of {max(block.shape)} coupled variables, but null "
                f"vectors are sought in blocks of up to {DENSE_LIMIT}. Combine the equations and "
                "the variables so that the algebraic ones are zero rows and columns of E, or make "
                "E invertible with small time constants."
            )
        yield rows[i], columns[j], block.toarray()


def _dense_null_spaces(E: Array) -> tuple[NullSpace, NullSpace]:
    """Add pivots until each entry of their Schur complement is a rounding error."""
    rows, columns = _pivots(E, abs(E))
    rows = columns if E.shape[0] == E.shape[1] and is_symmetric(E) else rows
    while True:
        inverse = np.linalg.inv(E[np.ix_(rows, columns)])
        left, right = _null(E.T[columns], rows, inverse.T), _null(E[rows], columns, inverse)
        sizes = abs(left.basis.T) @ abs(E) @ abs(right.basis)
        rest = cleaned(left.basis.T @ E @ right.basis, sizes)
        if not rest.any():
            return left, right
        i, j = _pivots(rest, sizes)
        rows, columns = np.r_[rows, left.free[i]], np.r_[columns, right.free[j]]


def _pivots(M: Array, sizes: Array) -> tuple[Array, Array]:
    """Return the rows and columns of a submatrix that is surely invertible."""
    left, right = equilibrating(sizes)
    M = scaled(left, M, right)
    R, columns = la.qr(M, mode="r", pivoting=True)
    rank = max(1, int(np.sum(abs(R.diagonal()) > ROUNDING * max(M.shape))))
    return la.qr(M[:, columns[:rank]].T, mode="r", pivoting=True)[1][:rank], columns[:rank]


def _null(M: Array, pivots: Array, inverse: Array) -> NullSpace:
    """Return the null space of M, given the inverse of its columns `pivots`."""
    free = np.setdiff1d(np.arange(M.shape[1]), pivots)
    basis = np.zeros((M.shape[1], len(free)))
    basis[free, np.arange(len(free))] = 1
    for _ in range(3):  # refinement makes each entry as accurate as the data allow
        basis[pivots] -= inverse @ (M @ basis)
    sizes = abs(basis)
    sizes[pivots] = abs(inverse) @ (abs(M) @ sizes)
    return NullSpace(free, cleaned(basis, sizes), sizes)


def _assembled(n: int, nonzero: Array, parts: list[tuple[Array, Array, NullSpace]]) -> NullSpace:
    """Join the unit vectors of the zero rows or columns with the blocks' null spaces."""
    zero = np.setdiff1d(np.arange(n), nonzero)
    places, free = [zero], [zero]
    bases, sizes = [sp.eye_array(len(zero))], [sp.eye_array(len(zero))]
    for indices, scale, part in parts:
        places.append(indices)
        free.append(indices[part.free])
        bases.append(sp.coo_array(scaled(scale, part.basis, 1 / scale[part.free])))
        sizes.append(sp.coo_array(scaled(scale, part.sizes, 1 / scale[part.free])))
    spread, order = selection(n, np.concatenate(places)), np.argsort(np.concatenate(free))
    basis, size = ((spread @ sp.block_diag(it, "csr"))[:, order] for it in (bases, sizes))
    return NullSpace(np.concatenate(free)[order], basis, size)
