"""ℰ on [0, T]: from its three traces, or from the error system where they cancel."""

from contextlib import suppress

import numpy as np

from .._analyses.dense import DenseAnalysis
from .._analyses.horizon import Driven, HorizonAnalysis, require_horizon_size
from .._equations.dense.conditioning import well_conditioned
from .._equations.dense.integral import Integral, integrate
from .._equations.dense.schur import SchurForm
from .._equations.matrices import Array, Matrix, dense, norm, power_of_two, sandwich, times
from .._equations.model import Dynamics, Model
from .._errors import ConvergenceError, NotStableError, StochbilinError
from .dense_error import dense_error_factor
from .error_system import TIGHT, Estimate, defects, regression


def horizon_error_factor(
    analysis: HorizonAnalysis, C: Matrix | None, rom: Model, V: Array | None
) -> float:
    require_horizon_size(rom, "rom", "Reduce it further.")
    rom, V = well_conditioned(rom, V, analysis.horizon)
    full, small = analysis.driven, Driven(DenseAnalysis(rom), analysis.horizon, analysis.tol)
    pair, output = _Pair(full, small, analysis.horizon, analysis.tol), full.on_part(C)
    square, allowance, size = pair.distance(output, small.model.C)
    bounds = [Estimate(square, allowance, 0.0).upper]
    # The error system costs some twenty Gramians, so a larger model settles for 0.1 %.
    if allowance > (TIGHT if full.model.n <= 100 else 1e-3) * square:
        if V is None:
            basis = pair.regression()
        else:
            basis = times(None if full.basis is None else full.basis.T, small.on_part(V))
        # Rounding in the error system moves ℰ as much as it moved the norm of the outputs.
        floor = allowance / (size or np.sqrt(allowance))
        with suppress(StochbilinError):
            bounds.append(Estimate(*pair.error_energy(output, basis), floor).upper)
    if not full.growth and not small.growth:
        with suppress(NotStableError, ConvergenceError):
            bounds.append(dense_error_factor(analysis.lasting, C, rom, V))
    return min(bounds)


class _Pair:
    """A system beside a reduced model, under the same input and noise."""

    def __init__(self, full: Driven, small: Driven, horizon: float, tol: float | None) -> None:
        self._full, self._small, self._horizon = full, small, horizon
        growth = (full.growth + small.growth) / 2
        self._cross = integrate(full.form, small.form, full.B @ small.B.T, horizon, growth, tol)
        sizes = np.sqrt(abs(small.P.diagonal())) / small.form.scale
        # An integral does not tell the size of a state that is far below the largest.
        self._units = small.form.scale * np.maximum(sizes, 1e-6 * sizes.max(initial=0) or 1)

    def distance(self, C: Matrix | None, reduced: Matrix | None) -> tuple[float, float, float]:
        """Return the energy of Cx − Ĉx̂ from three traces, its uncertainty, and the terms' norm."""
        left, right = times(C, self._full.form.S), times(reduced, self._small.form.S)
        own = np.add(
            _trace(left, self._full.integral, left), _trace(right, self._small.integral, right)
        )
        square, allowance = own + _trace(left, self._cross, -2 * right)
        return square, allowance, np.sqrt(abs(own[0]))

    def regression(self) -> Array:
        """Return the V for which Vx̂ is closest to x."""
        X = sandwich(self._full.form.S, self._cross.X, self._small.form.S)
        return regression(X, self._small.P, self._units)

    def error_energy(self, C: Matrix | None, V: Array) -> tuple[float, float]:
        """Return that energy and its uncertainty from the system of e = x − Vx̂ (`error_system`).

        The integrator's error is relative to the whole Gramian, so e and x̂ are scaled to size 1.
        """
        full, small = self._full, self._small
        scale = full.form.scale
        square, allowance, _ = self.distance(np.diag(1 / scale), V / scale[:, None])
        units = np.append(scale * (np.sqrt(abs(square) + allowance) or 1), self._units)
        F, H, G = defects(full.model, small.model, V)
        both, n = full.model.dynamics.beside(small.model.dynamics), full.model.n
        A, *N = (dense(M).copy() for M in (both.A, *both.N))
        for M, block in zip((A, *N), (F, *H), strict=True):
            M[:n, n:] = block
        E = None if both.E is None else dense(both.E)
        form = SchurForm.of(Dynamics(A, tuple(N), E), power_of_two(units))
        B = form.into @ np.vstack([G, small.model.B])
        growth = max(full.growth, small.growth)
        integral = integrate(form, None, B @ B.T, self._horizon, growth, None)
        delta = times(C, V) - dense(small.model.output)
        output = times(C, form.S[:n]) + delta @ form.S[n:]
        return _trace(output, integral, output)


def _trace(left: Array, integral: Integral, right: Array) -> tuple[float, float]:
    """Return tr(left·X·rightᵀ) and its uncertainty."""
    weight = left.T @ right
    return np.vdot(weight, integral.X), 10 * norm(weight) * integral.error  # which is an estimate
