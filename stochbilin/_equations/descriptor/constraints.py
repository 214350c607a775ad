"""Solves with A₂₂, the matrix of the algebraic equations, whose results stay sparse if they can."""

import numpy as np
import scipy.sparse as sp

from ..factorization import factorize
from ..matrices import Array, Matrix, dense, nonzero_rows, norm, scaled, selection
from .rounding import ROUNDING, blocks, cleaned, equilibrating


class Constraints:
    """The factors of M, whose entries are sums of terms of these `sizes`.

    Raises `numpy.linalg.LinAlgError` if rounding errors in those terms could make M singular.
    """

    def __init__(self, M: Matrix, sizes: Matrix) -> None:
        self._M, self._sizes = M, sizes
        self._left, self._right = equilibrating(sizes)
        self._factors = factorize(scaled(self._left, M, self._right))
        self._rows, self._columns = blocks(M)
        self._random = np.random.default_rng(0)
        if not all(self._sensitivity() < 1 for _ in range(3)):
            raise np.linalg.LinAlgError("the matrix is singular to rounding")

    @np.errstate(all="ignore")
    def _sensitivity(self) -> float:
        """Estimate the spectral radius of M⁻¹Δ, for random rounding errors Δ. It has no unit."""
        change, x = self._perturbed(ROUNDING * self._sizes), self._right[:, None]
        for _ in range(4):
            x = self._solve(change @ x)
            x /= (growth := norm(x / self._right[:, None]))
        return growth

    def _perturbed(self, sizes: Matrix) -> Matrix:
        M = sp.csr_array(sizes, copy=True)
        M.data *= self._random.normal(size=M.nnz)
        return M

    def _solve(self, X: Array) -> Array:
        def once(Y: Array) -> Array:
            return self._right[:, None] * self._factors.solve(self._left[:, None] * Y)

        found = once(X)
        return found + once(X - self._M @ found)

    def solved(self, X: Matrix, sizes: Matrix) -> tuple[Matrix, Matrix]:
        """Return M⁻¹X, with zeros for its rounding errors, and the sizes to which those refer."""
        I = sp.eye_array(X.shape[0], format="csr")
        found = self.between(I, X)
        terms = self._sizes @ abs(found) + sizes
        spread = abs(found) + sum(abs(self.between(I, self._perturbed(terms))) for _ in range(3))
        return cleaned(found, spread), spread

    def fill(self, left: Matrix, right: Matrix) -> float:
        """Return a limit on the number of entries in left · M⁻¹ · right."""
        rows, columns = _reach(self._columns, left.T), _reach(self._rows, right)
        whole = len(nonzero_rows(left)) * len(nonzero_rows(right.T))
        return min(whole, np.diff(rows.indptr) @ np.diff(columns.indptr).astype(float))

    def between(self, left: Matrix, right: Matrix) -> Matrix:
        """Return left · M⁻¹ · right. Columns that meet no common block of M share one solve."""
        if not sp.issparse(self._M):
            return left @ self._solve(dense(right))
        left, right = sp.csr_array(left), sp.coo_array(right)
        reach, used = _reach(self._rows, right), nonzero_rows(left.T)
        # An entry's slot is the place of its column among those that meet its block.
        slots = reach.copy()
        slots.data = np.arange(reach.nnz) - np.repeat(reach.indptr[:-1], np.diff(reach.indptr))
        total = sp.csr_array((left.shape[0], right.shape[1]))
        if not (right.nnz and used.size):
            return total
        slot = slots[self._rows[right.row], right.col]
        packed = sp.csc_array((right.data, (right.row, slot)), (right.shape[0], slot.max() + 1))
        left, width = left[:, used], max(1, 2**22 // right.shape[0])
        for start in range(0, packed.shape[1], width):
            X = sp.coo_array(self._solve(packed[:, start : start + width].toarray())[used])
            columns = reach.indices[reach.indptr[self._columns[used[X.row]]] + start + X.col]
            total += left @ sp.csr_array((X.data, (X.row, columns)), (len(used), right.shape[1]))
        return total


def _reach(labels: Array, M: Matrix) -> Matrix:
    """Entry (k, j) is set if column j of M has an entry in a row with the label k."""
    reach = sp.csr_array(selection(len(labels), labels) @ sp.csr_array(M != 0, dtype=float))
    reach.sort_indices()
    return reach
