"""T₁X + XT₂ᵀ + F = 0 where T₁ and T₂ are diagonal up to 2×2 rotations.

Such a T is kept as the vector of its eigenvalues. Adjacent entries a + ib and a − ib, b > 0,
stand for the real block [[a, b], [−b, a]]. The equation then costs O(n²).
"""

from copy import copy

import numpy as np

from ..matrices import Array

_ROWS = 16  # at a time, so that the temporaries stay in cache


def diagonalize(T: Array) -> tuple[Array, Array]:
    """Return the eigenvalues of T and the real basis in which it has the form above."""
    values, vectors = np.linalg.eig(T)
    return values, np.where(values.imag < 0, -vectors.imag, vectors.real)


def as_matrix(T: Array) -> Array:
    """Return T as a matrix, if it is kept as a vector of real eigenvalues."""
    return np.diag(T) if T.ndim == 1 else T


def _partners(values: Array) -> Array:
    return np.arange(len(values)) + np.sign(values.imag).astype(int)


def drift_product(T: Array, X: Array) -> Array:
    """Return TX, for a matrix T or the vector of its eigenvalues."""
    if T.ndim == 2:
        return T @ X
    product = T.real[:, None] * X
    if np.iscomplexobj(T):
        product += T.imag[:, None] * X[_partners(T)]
    return product


class ModalSolver:
    """Maps F to X, as a weighted sum of F with its paired rows and columns swapped."""

    @np.errstate(divide="ignore", invalid="ignore")
    def __init__(self, left: Array, right: Array) -> None:
        plus = -1 / (left[:, None] + right)
        self._weights = [plus]
        if np.iscomplexobj(plus):
            minus = -1 / (left[:, None] + right.conj())
            even, odd = (plus + minus) / 2, (plus - minus) / 2
            self._weights = [even.real.copy(), even.imag.copy(), odd.imag.copy(), -odd.real]
            self._rows, self._columns = _partners(left), _partners(right)

    def single(self) -> "ModalSolver":
        """Return this solver in single precision."""
        single = copy(self)
        single._weights = [weight.astype(np.float32) for weight in self._weights]
        return single

    def __call__(self, F: Array) -> Array:
        if len(self._weights) == 1:
            return self._weights[0] * F
        X = np.empty(F.shape, F.dtype)
        for start in range(0, len(F), _ROWS):
            rows = slice(start, start + _ROWS)
            own, paired = F[rows], F[self._rows[rows]]
            swaps = paired, own.take(self._columns, axis=1), paired.take(self._columns, axis=1)
            total = np.multiply(self._weights[0][rows], own, out=X[rows])
            for weight, swapped in zip(self._weights[1:], swaps, strict=True):
                swapped *= weight[rows]
                total += swapped
        return X
