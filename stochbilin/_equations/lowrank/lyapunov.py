"""The low-rank solution of 𝓛(X) + BBᵀ = 0, to a confirmed residual."""

from contextlib import suppress
from dataclasses import dataclass, replace
from enum import Enum

import numpy as np

from ..._errors import ConvergenceError, InputError, NotLowRankError
from ..._machine import progress_bar
from ..dense.equation import Equation, missed_tolerance
from ..matrices import EPS, Array, norm
from .galerkin import MARGIN, Galerkin

DEFAULT_TOL = 1e-10  # for the relative residual
_STALL_ROUNDINGS = 100  # a residual that stalls within this many rounding errors is at its floor
_WORST_FLOOR = 1e-6  # a larger relative residual is never put down to rounding
_USUAL_FLOOR = 1e-8  # nor is a smaller one held against a solve that has stalled
_THRIFTY_SIZE = 150  # vectors; beyond, a thrifty tolerance grows with the size's fourth power
_PATIENCE = 4  # rounds with one and the same basis before a solve gives up; each probes afresh


class IndefiniteError(ConvergenceError):
    """The equation has a solution that is not semidefinite, so the system is not stable."""


class Demand(Enum):
    STRICT = "the tolerance"
    DEFAULT = "the tolerance, or the level at which rounding stops the residual"
    THRIFTY = "the same, but the larger the basis, the fewer digits"


@dataclass(frozen=True, eq=False)
class Factor:
    """The solution is U·vectors·diag(values)·vectorsᵀ·Uᵀ, with the values descending."""

    values: Array
    vectors: Array
    residual: float  # relative
    is_short: bool = False  # of the tolerance, by thrift


class LowRankLyapunov:
    """Residuals are judged also for the states units·x. Each solve goes on from the last."""

    def __init__(self, galerkin: Galerkin, B: Array, units: Array | None = None) -> None:
        self._galerkin, self._units = galerkin, units
        self._size = norm(B) or 1.0
        self._B = B / self._size
        self._X = np.zeros((0, 0))
        self._history: list[tuple[int, float]] = []

    def solve(self, tol: float, demand: Demand = Demand.STRICT) -> Factor:
        """Reach the relative residual `tol`."""
        galerkin, B, strict = self._galerkin, self._B, demand is Demand.STRICT
        if not B.any():
            return Factor(np.zeros(0), np.zeros((0, 0)), 0.0)
        if galerkin.basis.size == 0:
            galerkin.start(B)
        unit, wanted, confirmed = norm(B.T @ B), tol / MARGIN, np.inf
        reached, self._history = self._history[-1][1] if self._history else 1.0, []
        with progress_bar(None, desc="Low-rank Gramian", unit=" vectors") as bar:
            while True:
                self._solve_projected(max(min(reached, 1) * 1e-4, wanted * 1e-2) * unit)
                probe = galerkin.probe(self._X, [(B, B)])
                reached = probe.size / unit
                self._history.append((galerkin.basis.size, reached))
                bar.set_postfix_str(f"residual {reached:.1e}", refresh=False)
                bar.update(galerkin.basis.size - bar.n)
                slack = self._slack(tol, galerkin.basis.size, demand)
                if reached <= wanted * slack:
                    factor = self._confirmed()
                    if factor.residual <= tol * slack:
                        return replace(factor, is_short=factor.residual > tol)
                    if reached < factor.residual / 8 and factor.residual > confirmed / 2:
                        return self._best_effort(tol, strict)  # rounding X is what is left
                    wanted, confirmed = min(wanted, reached / slack) / 2, factor.residual
                is_full = galerkin.basis.size >= galerkin.limit
                if self._is_stalled() or (is_full and reached < max(tol, _USUAL_FLOOR)):
                    return self._best_effort(tol, strict)
                grown = np.isfinite(probe.size) and galerkin.grow(probe, wanted * unit)
                if not grown and self._is_exhausted():
                    return self._best_effort(tol, strict)
                self._require_prospects(wanted * self._slack(tol, galerkin.limit, demand), tol)

    @staticmethod
    def _slack(tol: float, size: int, demand: Demand) -> float:
        most = _WORST_FLOOR / tol if demand is Demand.THRIFTY else 1.0
        return max(1.0, min((size / _THRIFTY_SIZE) ** 4, most))

    def _solve_projected(self, target: float) -> None:
        """Improve the last solution. Where the projected equation is singular, keep it."""
        basis = self._galerkin.basis
        B = basis.restrict(self._B)
        F, X = B @ B.T, np.pad(self._X, (0, basis.size - len(self._X)))
        with suppress(np.linalg.LinAlgError, InputError), np.errstate(all="ignore"):
            equation = Equation(basis.form)
            residual = equation.residual(X, F)
            if (size := norm(residual)) > target:
                better = X + equation.estimate(residual, target / size, restarts=2)
                if not norm(equation.residual(better, F)) < max(size / 2, target):
                    better = equation.estimate(F, target / norm(F), restarts=2)
                X = better if np.isfinite(better).all() else X
        self._X = X

    def _confirmed(self) -> Factor:
        """Return the semidefinite part of the solution, with a fresh and generous residual."""
        B, units = self._B, self._units
        values, vectors = np.linalg.eigh(self._X)
        indefinite = values[0] < -1e-6 * norm(self._X)  # by more than an accurate solution's error
        kept = np.flatnonzero(values > EPS * values[-1] / 16)[::-1]
        values, vectors = values[kept], vectors[:, kept]
        size = self._galerkin.probe((vectors * values) @ vectors.T, [(B, B)], True, units).size
        B = B if units is None else units[:, None] * B
        residual = MARGIN * size / norm(B.T @ B)
        if indefinite and self._history[-1][1] < min(_WORST_FLOOR, 1e-4 * residual):
            raise IndefiniteError("The solution of the Lyapunov equation is indefinite.")
        if units is not None:
            residual = max(residual, MARGIN * self._history[-1][1])
        return Factor(values * self._size**2, vectors, residual)

    def _floor(self) -> float:
        """Return the relative residual that rounding the solution's entries can cause."""
        dynamics = self._galerkin.dynamics
        A, E, *N = (abs(M).sum(axis=1).max() for M in (dynamics.A, dynamics.mass, *dynamics.N))
        rate = 2 * A * E + sum(size**2 for size in N)
        return EPS * (1 + rate * norm(self._X) / norm(self._B.T @ self._B))

    def _is_stalled(self) -> bool:
        """Tell whether the residual has stopped falling, at the level of rounding."""
        residuals = [residual for _, residual in self._history]
        if len(residuals) < 3 or residuals[-1] < min(residuals[:-2]) / 3:
            return False
        return residuals[-1] < min(_STALL_ROUNDINGS * self._floor(), _WORST_FLOOR)

    def _is_exhausted(self) -> bool:
        sizes = [size for size, _ in self._history]
        return len(sizes) >= _PATIENCE and sizes[-_PATIENCE] == sizes[-1]

    def _best_effort(self, tol: float, strict: bool) -> Factor:
        factor = self._confirmed()
        floor = min(MARGIN * _STALL_ROUNDINGS * self._floor(), _WORST_FLOOR)
        if factor.residual <= (tol if strict else max(tol, floor, _USUAL_FLOOR)):
            return factor
        raise missed_tolerance("low-rank", factor.residual, tol)

    def _require_prospects(self, wanted: float, tol: float) -> None:
        """Give up once the residual cannot be expected to reach `wanted` within the limit."""
        galerkin, (sizes, residuals) = self._galerkin, np.array(self._history).T
        size, best = galerkin.basis.size, np.fmin.accumulate(residuals)
        if galerkin.dynamics.n <= galerkin.limit or size < min(300, galerkin.limit):
            return  # the whole space fits, or it is too early to judge the rate of progress
        half = max(np.searchsorted(sizes, sizes[-1] / 2, "right") - 1, 0)
        rate = np.log(best[half] / best[-1]) / max(sizes[-1] - sizes[half], 1)
        hopeless = len(sizes) - half > 3 and rate * 3 * galerkin.limit < np.log(best[-1] / wanted)
        if hopeless or size >= galerkin.limit:
            raise NotLowRankError(
                f"The Gramian is not of low rank: {size} vectors leave a relative residual of "
                f"{MARGIN * best[-1]:.2g}, and the limit of {galerkin.limit} would not reach "
                f"{tol:g}. Pass a larger solver_tol or, up to 5000 states, solver='dense'."
            )
