"""Gramians and bounds on a finite horizon."""

from contextlib import suppress
from functools import cache, cached_property

import numpy as np

from .._bounds.error_system import TIGHT, Estimate, defects, regression
from .._equations.dense.conditioning import well_conditioned
from .._equations.dense.gramian import Gramian, in_even_units
from .._equations.dense.integral import Integral, integrate
from .._equations.dense.schur import SchurForm
from .._equations.dynamics import Dynamics, Model
from .._equations.matrices import (
    Array,
    Matrix,
    dense,
    norm,
    power_of_two,
    sandwich,
    selection,
    symmetrized,
    times,
)
from .._errors import ConvergenceError, InputError, NotStableError, StochbilinError
from .dense import DenseAnalysis
from .interface import Analysis

HORIZON_LIMIT = 2000  # states; the Krylov basis holds up to seventy n×n arrays
_SAFETY = 10.0  # on the integrals' error estimates
# The error system costs some twenty Gramians. Above this many states it is integrated only where
# the traces leave more than the part `_LOOSE` of ℰ² open.
_QUICK_SIZE, _LOOSE = 100, 1e-3
_RESOLVED = 1e-6  # of the largest state: an integral does not tell the size of a smaller one


class _Driven:
    """A model on the states that its input reaches. Rounding would excite the others."""

    def __init__(self, lasting: DenseAnalysis, horizon: float, tol: float | None) -> None:
        driven, model = lasting, lasting.model
        self.basis, self.growth = None, 0.0
        if len(states := model.dynamics.driven_states(model.B)) < model.n:
            self.basis, driven = selection(model.n, states), DenseAnalysis(model.restricted(states))
        try:
            basis, self.model, form = driven.part
            self.basis = self.basis if basis is None else times(self.basis, basis)
        except NotStableError:
            self.model, form, self.growth = driven.model, driven.form, max(driven.abscissa(), 0.0)

        @cache
        def integral(form: SchurForm) -> Integral:
            B = form.into @ self.model.B
            return integrate(form, None, B @ B.T, horizon, self.growth, tol)

        def solve(form: SchurForm) -> Array:
            return symmetrized(sandwich(form.S, integral(form).X, form.S))

        self.form, self.P = in_even_units(form, solve(form), solve)
        self.integral, self.B = integral(self.form), self.form.into @ self.model.B

    def gramian(self) -> Gramian:
        return Gramian(self.P, self.form.scale).mapped(self.basis)

    def on_part(self, M: Matrix | None) -> Matrix | None:
        """Restrict a matrix that acts on the whole state."""
        return M if self.basis is None else times(M, self.basis)


class HorizonAnalysis(Analysis):
    def __init__(self, model: Model, horizon: float, tol: float | None, solver: str) -> None:
        super().__init__(model, tol)
        _require_size(model)
        if solver == "lowrank":
            raise InputError("horizon needs the dense solver: leave out solver='lowrank'.")
        self._horizon, self.lasting = horizon, DenseAnalysis(model)

    @cached_property
    def _driven(self) -> _Driven:
        return _Driven(self.lasting, self._horizon, self.tol)

    @cached_property
    def _reachability(self) -> Gramian:
        return self._driven.gramian()

    @cached_property
    def _observability(self) -> Gramian:
        E = self.model.dynamics.E
        dual = _Driven(DenseAnalysis(self.model.dual()), self._horizon, self.tol)
        return dual.gramian().mapped(None if E is None else E.T)

    def reachability(self) -> Gramian:
        return self._reachability

    def observability(self) -> Gramian:
        return self._observability

    def error_factor(self, C: Matrix | None, rom: Model, V: Array | None) -> float:
        _require_size(rom)
        rom, V = well_conditioned(rom, V, self._horizon)
        full, small = self._driven, _Driven(DenseAnalysis(rom), self._horizon, self.tol)
        pair, output = _Pair(full, small, self._horizon, self.tol), full.on_part(C)
        square, allowance, size = pair.distance(output, small.model.C)
        bounds = [Estimate(square, allowance, 0.0).upper]
        if allowance > (TIGHT if full.model.n <= _QUICK_SIZE else _LOOSE) * square:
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
                bounds.append(self.lasting.error_factor(C, rom, V))
        return min(bounds)


class _Pair:
    """A system beside a reduced model, under the same input and noise."""

    def __init__(self, full: _Driven, small: _Driven, horizon: float, tol: float | None) -> None:
        self._full, self._small, self._horizon = full, small, horizon
        growth = (full.growth + small.growth) / 2
        self._cross = integrate(full.form, small.form, full.B @ small.B.T, horizon, growth, tol)
        sizes = np.sqrt(abs(small.P.diagonal())) / small.form.scale
        self._units = small.form.scale * np.maximum(sizes, _RESOLVED * sizes.max(initial=0) or 1)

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
        """Return that energy and its uncertainty from the system of e = x − Vx̂ (see `bound`).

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
    return np.vdot(weight, integral.X), _SAFETY * norm(weight) * integral.error


def _require_size(model: Model) -> None:
    if model.n > HORIZON_LIMIT:
        raise InputError(
            f"horizon needs dense n×n matrices and is limited to {HORIZON_LIMIT} states, but the "
            f"system has {model.n}. If it is stable, reduce it without a horizon first."
        )
