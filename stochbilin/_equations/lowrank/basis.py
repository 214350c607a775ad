"""A growing orthonormal basis U, and the system projected onto it."""

from collections.abc import Callable
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse as sp

from ..._machine import memory
from ..dense.schur import SchurForm
from ..matrices import Array, Matrix, Thin, dense, is_symmetric, symmetrized, thin
from ..model import Dynamics
from .poles import in_parallel

_BASIS_LIMIT = 1500  # vectors; the projected equation is dense
_CHUNK = 128  # vectors per allocation, so that growing copies nothing
_SLICE = 4096  # states at a time in a product, whose partial sums then stay in the cache
_INSIDE = 1e-14  # a unit vector that leaves the basis by less is already in it
_THIN_LIMIT = 2000  # states that a matrix may touch and be kept as two factors


def as_sparse(dynamics: Dynamics) -> Dynamics:
    A, *N = (sp.csr_array(M) for M in (dynamics.A, *dynamics.N))
    return Dynamics(A, tuple(N), None if dynamics.E is None else sp.csr_array(dynamics.E))


class Basis:
    def __init__(self, dynamics: Dynamics) -> None:
        self.dynamics, self.size = dynamics, 0
        # The vectors may take a third of the memory.
        self.limit = min(_BASIS_LIMIT, memory() // (3 * 8 * max(dynamics.n, 1)))
        self._chunks: list[Array] = []
        self.drift = _Wide(dynamics.A)
        self.mass = None if dynamics.E is None else _Wide(dynamics.E)
        self.noise = [_projection_of(N) for N in dynamics.N]

    def _blocks(self, size: int) -> list[Array]:
        return [
            rows[: size - start]
            for start, rows in zip(range(0, size, _CHUNK), self._chunks, strict=False)
        ]

    def restrict(self, X: Array) -> Array:
        """Return UᵀX."""
        blocks = self._blocks(self.size)

        def share(states: slice) -> Array:
            return np.vstack([X[:0], *((X[states].T @ rows[:, states].T).T for rows in blocks)])

        return np.sum(_by_slices(share, self.dynamics.n), axis=0)

    def lift(self, Y: Array) -> Array:
        """Return UY, where Y may have rows for the first vectors only."""
        X = np.zeros((self.dynamics.n, Y.shape[1]), np.result_type(Y, float))
        self._add_lifted(Y, X)
        return X

    def _add_lifted(self, Y: Array, total: Array) -> None:
        blocks = self._blocks(len(Y))

        def add(states: slice) -> None:
            part = Y[:_CHUNK].T @ blocks[0][:, states]
            for i, rows in enumerate(blocks[1:], 1):
                part += Y[i * _CHUNK : (i + 1) * _CHUNK].T @ rows[:, states]
            total[states] += part.T

        if blocks:
            _by_slices(add, len(total))

    def output_gram(self, C: Matrix) -> Array:
        """Return (CU)ᵀCU."""
        image = np.hstack([C @ rows.T for rows in self._blocks(self.size)])
        return image.T @ image

    def extend(self, X: Array) -> int:
        """Add the span of X, overwriting X. Return how many vectors were new."""
        lengths = np.sqrt(np.einsum("ij,ij->j", X, X))
        X /= np.where(lengths > 0, lengths, np.inf)  # `_INSIDE` is for unit vectors
        for smallest in (_INSIDE, 0.5):  # a second pass removes what rounding left of the first
            self._add_lifted(-self.restrict(X), X)
            X = _orthonormal(X, smallest)
        X = X[:, : min(self.dynamics.n, self.limit) - self.size]
        done = 0
        while done < X.shape[1]:
            row = self.size % _CHUNK
            if row == 0:
                self._chunks.append(np.empty((_CHUNK, self.dynamics.n)))
            count = min(_CHUNK - row, X.shape[1] - done)
            self._chunks[-1][row : row + count] = X[:, done : done + count].T
            self.size, done = self.size + count, done + count
        if done:
            for projection in filter(None, (self.drift, self.mass, *self.noise)):
                projection.extend(self, X)
            vars(self).pop("form", None)
        return done

    @cached_property
    def form(self) -> SchurForm:
        """The Schur form of the projected system."""
        drift = Dynamics(self.drift.matrix, (), self.mass and self.mass.matrix)
        form = SchurForm.of(drift, None if self.dynamics.symmetric else np.ones(self.size))
        return replace(form, dynamics=replace(drift, N=tuple(N.matrix for N in self.noise)))


class _Wide:
    """UᵀMU, and the products of M with the basis."""

    def __init__(self, M: Matrix) -> None:
        self._M, self._symmetric = M, is_symmetric(M)
        self._transpose = M.T
        self.matrix = np.zeros((0, 0))

    def extend(self, basis: Basis, new: Array) -> None:
        old, matrix = len(self.matrix), np.empty((basis.size, basis.size))
        matrix[:old, :old] = self.matrix
        matrix[:, old:] = basis.restrict(self._M @ new)
        rows = matrix[:, old:] if self._symmetric else basis.restrict(self._transpose @ new)
        matrix[old:, :old] = rows[:old].T
        self.matrix = symmetrized(matrix) if self._symmetric else matrix

    def add_image(self, basis: Basis, Y: Array, total: Array) -> None:
        """Add MUY to `total`."""
        total += self._M @ basis.lift(Y)

    def tested(self, basis: Basis, X: Array) -> Array:
        """Return (MU)ᵀX."""
        return basis.restrict(self._transpose @ X)


class _Narrow:
    """The same for an M that touches few states, at a cost that does not grow with n."""

    def __init__(self, factors: Thin) -> None:
        self._left, self._right = sp.csr_array(factors.left), sp.csr_array(factors.right)
        self._rows = np.flatnonzero(np.diff(self._left.indptr))
        self._left = self._left[self._rows]
        self._test, width = self._left.T, self._left.shape[1]
        self._projected = Thin(np.zeros((0, width)), np.zeros((width, 0)))

    @property
    def matrix(self) -> Matrix:
        size, width = self._projected.left.shape
        return self._projected if 2 * width < size else dense(self._projected)

    def extend(self, basis: Basis, new: Array) -> None:
        left = np.vstack([self._projected.left, (self._test @ new[self._rows]).T])
        self._projected = Thin(left, np.hstack([self._projected.right, self._right @ new]))

    def add_image(self, basis: Basis, Y: Array, total: Array) -> None:
        total[self._rows] += self._left @ (self._projected.right @ Y)

    def tested(self, basis: Basis, X: Array) -> Array:
        return self._projected.right.T @ (self._test @ X[self._rows])


def _by_slices(function: Callable[[slice], Any], n: int) -> list[Any]:
    """Share the states among threads. Those of BLAS would wait for each other in every product."""
    slices = [slice(start, start + _SLICE) for start in range(0, max(n, 1), _SLICE)]
    return in_parallel(function, slices, n // 10)  # a product is a tenth of the work of a solve


def _projection_of(N: Matrix) -> _Wide | _Narrow:
    factors = thin(N)
    return _Narrow(factors) if factors.left.shape[1] <= _THIN_LIMIT else _Wide(N)


def _orthonormal(X: Array, smallest: float) -> Array:
    """Orthonormalise in place through the Gram matrix, which takes only matrix products."""
    gram = np.sum(_by_slices(lambda states: X[states].T @ X[states], len(X)), axis=0)
    lengths = np.sqrt(gram.diagonal())
    weights = 1 / np.where(lengths > smallest, lengths, np.inf)
    values, vectors = np.linalg.eigh(weights[:, None] * gram * weights)
    kept = values > 1e-14 * values.max(initial=0)  # the other directions are dependent
    turn = (weights[:, None] * vectors[:, kept] / np.sqrt(values[kept]))[:, ::-1].copy()

    def rotate(states: slice) -> None:
        X[states, : turn.shape[1]] = X[states] @ turn

    _by_slices(rotate, len(X))
    return X[:, : turn.shape[1]]
