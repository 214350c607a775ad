"""T₁X + XT₂ᵀ + F = 0 where T₁ and T₂ are diagonal up to 2×2 rotations.

Such a T is kept as the vector of its eigenvalues. Adjacent entries a + ib and a − ib, b > 0,
stand for the real block [[a, b], [−b, a]]. The equation then costs O(n²).
"""

import numpy as np

from .matrices import Array


def diagonalize(T: Array) -> tuple[Array, Array]:
    """Return the eigenvalues of T and the real basis in which it has the form above."""
    values, vectors = np.linalg.eig(T)
    return values, np.where(values.imag < 0, -vectors.imag, vectors.real)


def _partners(values: Array) -> Array:
    return np.arange(len(values)) + np.sign(values.imag).astype(int)


def modal_product(values: Array, X: Array) -> Array:
    """Return TX."""
    product = values.real[:, None] * X
    if np.iscomplexobj(values):
        product += values.imag[:, None] * X[_partners(values)]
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

    def __call__(self, F: Array) -> Array:
        X = self._weights[0] * F
        if len(self._weights) > 1:
            crossed = np.take(F, self._columns, axis=1)
            swaps = F[self._rows], crossed, crossed[self._rows]
            for weight, swapped in zip(self._weights[1:], swaps, strict=True):
                swapped *= weight
                X += swapped
        return X
