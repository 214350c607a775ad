"""Matrix products and solves in twice the working precision, for sums that cancel."""

from itertools import product as pairs
from typing import NamedTuple

import numpy as np

from ..._errors import ConvergenceError
from ..factorization import factorize
from ..matrices import EPS, Array, Matrix, dense

_SLICES = 3  # of about 22 bits each. With the remainder's 53, that is over twice the precision.


class Twofold(NamedTuple):
    """The matrix high + low, of which `high` is the rounded value."""

    high: Array
    low: Array

    @classmethod
    def of(cls, M: Matrix) -> "Twofold":
        return cls(dense(M), np.zeros(M.shape))

    def plus(self, M: Array) -> "Twofold":
        """Add M, and keep what rounding drops (Knuth's two-sum)."""
        high = self.high + M
        taken = high - self.high
        return Twofold(high, self.low + ((self.high - (high - taken)) + (M - taken)))

    def times(self, M: Array) -> "Twofold":
        """Multiply by M, in slices so short that their products are exact (Ozaki's scheme)."""
        total = Twofold.of(self.low @ M)
        for (i, X), (j, Y) in pairs(enumerate(_slices(self.high)), enumerate(_slices(M.T))):
            if i + j <= _SLICES + 1:
                total = total.plus(X @ Y.T)
        return Twofold.of(total.high).plus(total.low)

    def solved(self, M: Array) -> "Twofold":
        """Return M⁻¹ times this matrix, by iterative refinement."""
        rows = 1 / _row_sizes(M)
        M, high, low = rows * M, rows * self.high, rows * self.low
        lu, X = factorize(M), np.zeros(high.shape)
        step = lu.solve(high)
        for _ in range(20):
            X = X + step
            image = Twofold.of(M).times(X)
            step = lu.solve((high - image.high) + (low - image.low))
            if np.all(abs(step) <= 4 * EPS * _row_sizes(X.T).T):
                return Twofold.of(X).plus(step)
        raise ConvergenceError("The system is too ill-conditioned for a change of basis.")


def _row_sizes(M: Array) -> Array:
    """Return a column of powers of two, each just above the largest entry of its row."""
    return np.ldexp(1.0, np.frexp(abs(M).max(axis=1, keepdims=True, initial=0))[1])


def _slices(M: Array) -> list[Array]:
    bits = (53 - M.shape[1].bit_length()) // 2
    sizes = _row_sizes(M)
    rest, slices = M / sizes, []
    for k in range(1, _SLICES + 1):
        slices.append(np.round(rest * 2.0 ** (k * bits)) / 2.0 ** (k * bits))
        rest = rest - slices[-1]
    return [sizes * part for part in (*slices, rest)]
