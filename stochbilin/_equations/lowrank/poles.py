"""Factorizations of A − pE for a few poles p, and the choice of those poles."""

from collections.abc import Callable, Iterable, Sequence
from concurrent.futures import ThreadPoolExecutor
from functools import cached_property
from typing import Any

import numpy as np

from ..._machine import GIB, cores, single_blas_thread
from ..dense.schur import SchurForm
from ..factorization import THREADED_SIZE, Factorization, factorize
from ..krylov import arnoldi
from ..matrices import Array, norm, times
from ..model import Dynamics
from ..supernodal import Orderings


def in_parallel(function: Callable[[Any], Any], items: Sequence[Any], size: int) -> list[Any]:
    """Map over threads: a sparse factorization or solve releases the GIL, but uses one core."""
    with single_blas_thread():
        if size < THREADED_SIZE or len(items) < 2:
            return list(map(function, items))
        with ThreadPoolExecutor(min(cores(), 4)) as pool:
            return list(pool.map(function, items))


class Resolvents:
    """Solves with A − pE or its transpose. Raises `numpy.linalg.LinAlgError` if it is singular."""

    def __init__(self, dynamics: Dynamics) -> None:
        self.dynamics = dynamics
        self._factors: dict[complex, Factorization] = {}
        self._orderings = Orderings()

    def _factorize(self, pole: complex) -> Factorization:
        """Factor A − pE. Several threads may call this at once."""
        shifted = self.dynamics.A - pole * self.dynamics.mass
        return factorize(shifted, shared=True, orderings=self._orderings)

    def factor(self, poles: Iterable[complex]) -> None:
        missing = [pole for pole in poles if pole not in self._factors]
        factors = in_parallel(self._factorize, missing, self.dynamics.n)
        self._factors.update(zip(missing, factors, strict=True))

    def solve(self, pole: complex, X: Array) -> Array:
        """Solve for one pole, with the columns of X shared among threads."""
        self.factor([pole])
        if X.ndim == 1 or X.shape[1] < 8:
            return self._factors[pole].solve(X)
        parts = np.array_split(X, 4, axis=1)
        return np.hstack(in_parallel(self._factors[pole].solve, parts, len(X)))

    def solve_each(self, plan: dict[complex, Array], transposed: bool = False) -> list[Array]:
        """Solve for several poles, each with its own right sides."""
        self.factor(plan)
        transposed = transposed and not self.dynamics.symmetric
        return in_parallel(
            lambda pole: self._factors[pole].solve(plan[pole], transposed), [*plan], self.dynamics.n
        )

    def keep(self, poles: Iterable[complex]) -> None:
        self._factors = {pole: self._factors[pole] for pole in poles if pole in self._factors}

    @cached_property
    def fastest(self) -> float:
        """About the largest modulus of an eigenvalue, and rather more than less."""
        A, mass = self.dynamics.A, abs(self.dynamics.mass)
        rows = abs(A).sum(axis=1)
        if self.dynamics.E is None:
            return float(min(rows.max(), abs(A).sum(axis=0).max()))
        margin = 2 * mass.diagonal() - mass.sum(axis=1)
        if np.all(margin > 0.2 * mass.diagonal()):
            return float((rows / margin).max())
        return 1.5 * self._dominant(lambda x: self.dynamics.solve_mass(A @ x))[0]

    @cached_property
    def slow_mode(self) -> tuple[float, Array]:
        """About the smallest modulus of an eigenvalue, and vectors close to its eigenvector."""
        self.factor([0.0, self._highest_pole])
        size, vectors = self._dominant(lambda x: self.solve(0.0, times(self.dynamics.E, x)))
        if not 0 < size < np.inf:
            raise np.linalg.LinAlgError("the drift is singular")
        return 1 / size, vectors

    @property
    def _highest_pole(self) -> float:
        return self.fastest / 4

    @cached_property
    def real_poles(self) -> list[float]:
        """Zero, and poles spread evenly over the logarithms of the eigenvalues' moduli."""
        lowest, highest = self.slow_mode[0], self._highest_pole
        self.factor([0.0])
        # The ratio between neighbours. Where the factors are large, fewer poles save memory.
        spacing = 50.0 if self._factors[0.0].size > GIB // 32 else 12.0
        count = int(np.ceil(np.log(max(highest / lowest, 1.01)) / np.log(spacing)))
        return [0.0, *np.geomspace(lowest, highest, count + 1)[1:-1].tolist(), highest]

    def _dominant(self, apply: Callable[[Array], Array]) -> tuple[float, Array]:
        n = self.dynamics.n
        start = apply(1 + np.random.default_rng(0).standard_normal(n))
        if not 0 < norm(start) < np.inf:
            return np.inf, np.zeros((n, 0))
        *_, (basis, H) = arnoldi(apply, start, steps=min(6, n))
        values, vectors = np.linalg.eig(H[:-1])
        best = np.argmax(abs(values))
        return float(abs(values[best])), real_columns(basis[:-1].T @ vectors[:, [best]])


def real_columns(X: Array) -> Array:
    return np.hstack([X.real, X.imag]) if np.iscomplexobj(X) and X.imag.any() else X.real


def modes(form: SchurForm, residual: Array) -> tuple[Array, Array]:
    """Return a small system's eigenvalues mirrored to the right, and the residual by mode."""
    values, vectors, weights = form.T, form.S, form.into @ residual
    if values.ndim == 2:
        values, turn = np.linalg.eig(values)
        vectors, weights = vectors @ turn, np.linalg.solve(turn, weights)
    rates = np.maximum(abs(values.real), 1e-8 * abs(values) + 1e-300) - 1j * values.imag
    return rates, weights * np.linalg.norm(times(form.dynamics.E, vectors), axis=0)[:, None]


def damping(rates: Array, pole: complex) -> Array:
    """Return what an ADI step with this pole leaves of each mode."""
    return abs((rates - pole) / (rates + pole.conjugate()))


def adapted_poles(rates: Array, weights: Array, count: int) -> list[complex]:
    """Return the rates that carry most of the residual. A pole stands for a conjugate pair."""
    poles: list[complex] = []
    left = np.linalg.norm(weights, axis=1)
    while len(poles) < count and left.max() > 0:
        best = np.argmax(left)
        pole = complex(rates[best].real, abs(rates[best].imag))
        pole = abs(pole) if pole.imag < 0.3 * pole.real else pole
        left = left * damping(rates, pole) * (damping(rates, pole.conjugate()) if pole.imag else 1)
        left[best] = 0
        if pole not in poles:
            poles.append(pole)
    return poles
