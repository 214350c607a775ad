"""Gramians and bounds on a finite horizon."""

from contextlib import suppress
from functools import cached_property

import numpy as np

from .._equations import stability
from .._equations.dynamics import Model
from .._equations.gramian import Gramian
from .._equations.horizon import Integral, integrate
from .._equations.matrices import Array, Matrix, norm, sandwich, selection, symmetrized, times
from .._equations.schur import SchurForm
from .._errors import ConvergenceError, InputError, NotStableError
from .analysis import Analysis
from .dense_analysis import DenseAnalysis

HORIZON_LIMIT = 2000  # states; the Krylov basis holds up to seventy n×n arrays
_SAFETY = 10.0  # on the integrals' error estimates


class _Driven:
    """A model on the states that its input reaches. Rounding would excite the others."""

    def __init__(self, model: Model, horizon: float, tol: float | None) -> None:
        self.lasting, self.growth = DenseAnalysis(model), 0.0
        try:
            self.basis, model, self.form = self.lasting.part
        except NotStableError:
            states = model.dynamics.driven_states(model.B)
            self.basis, model = selection(model.n, states), model.restricted(states)
            self.form = SchurForm.of(model.dynamics)
            self.growth = max(stability.abscissa(self.form), 0.0)
        self.B = self.form.into @ model.B
        self.S = times(self.basis, self.form.S)
        self.integral = integrate(self.form, None, self.B @ self.B.T, horizon, self.growth, tol)

    def gramian(self) -> Gramian:
        matrix = symmetrized(sandwich(self.form.S, self.integral.X, self.form.S))
        return Gramian(matrix, self.form.scale).mapped(self.basis)


class HorizonAnalysis(Analysis):
    def __init__(self, model: Model, horizon: float, tol: float | None, solver: str) -> None:
        super().__init__(model, tol)
        if solver == "lowrank":
            raise InputError("horizon needs the dense solver: leave out solver='lowrank'.")
        _require_size(model)
        self._horizon = horizon

    @cached_property
    def _driven(self) -> _Driven:
        return _Driven(self.model, self._horizon, self.tol)

    @cached_property
    def _reachability(self) -> Gramian:
        return self._driven.gramian()

    @cached_property
    def _observability(self) -> Gramian:
        E, dual = self.model.dynamics.E, _Driven(self.model.dual(), self._horizon, self.tol)
        return dual.gramian().mapped(None if E is None else E.T)

    def reachability(self) -> Gramian:
        return self._reachability

    def observability(self) -> Gramian:
        return self._observability

    def error_factor(self, C: Matrix | None, rom: Model, V: Array | None) -> float:
        _require_size(rom)
        full, small = self._driven, _Driven(rom, self._horizon, self.tol)
        growth = (full.growth + small.growth) / 2
        source = full.B @ small.B.T
        cross = integrate(full.form, small.form, source, self._horizon, growth, self.tol)
        left, right = times(C, full.S), times(rom.C, small.S)
        terms = [
            _trace(left, full.integral, left),
            _trace(right, small.integral, right),
            _trace(left, cross, -2 * right),
        ]
        square, allowance = np.sum(terms, axis=0)
        bound = float(np.sqrt(abs(square) + allowance))
        if not full.growth and not small.growth:  # the infinite horizon's bound does not cancel
            with suppress(NotStableError, ConvergenceError):
                return min(bound, full.lasting.error_factor(C, rom, V))
        return bound if np.isfinite(bound) else np.inf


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
