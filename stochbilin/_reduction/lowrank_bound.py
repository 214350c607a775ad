"""The error bound of a large system, with the error's Gramian found by projection.

The basis of P serves for the error too, and grows further until the residuals hardly count.
Their weight is the observability Gramian Q of the whole state, which is not of low rank. Its norm
is estimated from the projected system, whose basis holds the slowest modes.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from .._equations.dense import Equation, Solution, apply_operator, magnitudes
from .._equations.dynamics import Model
from .._equations.lowrank.galerkin import MARGIN, Galerkin, Probe
from .._equations.matrices import EPS, Array, norm
from .._equations.schur import SchurForm
from .._errors import ConvergenceError
from .bound import ErrorSystem, Source
from .dense_analysis import DenseAnalysis

_SAFETY = 3.0  # on the norm of Q
_TIGHT = 2e-5  # an allowance below this part of ℰ² is not worth a larger basis
_LOOSE = 0.1  # the same, where the basis is as large as
_LARGE_BASIS = 1e8  # entries
_ROUNDS = 25
_PROJECTED_TOL = 1e-13


def lowrank_error_factor(
    galerkin: Galerkin, model: Model, rom: Model, form: SchurForm, V: Array | None
) -> float:
    """Return an upper bound on ℰ. `galerkin` has solved for the Gramian of `model`."""
    if galerkin.basis.size == 0:  # nothing is reached, so the error is the output of rom
        return DenseAnalysis(rom).error_factor(rom.C, rom.restricted(np.zeros(0, int)), None)
    errors = ErrorSystem(model, rom, form, np.zeros((model.n, rom.n)) if V is None else V)
    if V is None and rom.n:
        errors = ErrorSystem(model, rom, form, errors.regression(_Observer(galerkin, model)))
    best, allowances = np.inf, [np.inf, np.inf]
    for _ in range(_ROUNDS):
        observer = _Observer(galerkin, model)
        estimate, cross = errors.estimate(observer)
        best, size = min(best, estimate.upper), galerkin.basis.size
        wanted = (_TIGHT if size * model.n < _LARGE_BASIS else _LOOSE) * abs(estimate.square)
        stalled = estimate.allowance > allowances[-3:][0] / 2
        allowances.append(estimate.allowance)
        if (
            estimate.allowance <= max(wanted, estimate.floor**2)
            or stalled
            or size >= galerkin.limit
        ):
            break
        # Both residuals, in proportion to their shares in the allowance.
        probe, weight = observer.probe, MARGIN * observer.frobenius
        outside = np.hstack([probe.outside, 2 * observer.weights[0] / weight * cross])
        probe = replace(probe, outside=outside)
        del cross, observer, outside
        if not galerkin.grow(probe, wanted / weight):
            break
        del probe
        if size * model.n >= _LARGE_BASIS:  # the factors and the next estimate might not both fit
            galerkin.resolvents.keep(())
    if best == np.inf:
        raise ConvergenceError("The low-rank solver could not solve for the error's Gramian.")
    return best


class _Observer:
    """See `bound.Observer`. Nothing here needs the projected equations to be solved exactly."""

    probe: Probe  # of the latest residual

    def __init__(self, galerkin: Galerkin, model: Model) -> None:
        self.model, self._galerkin, self._basis = model, galerkin, galerkin.basis
        form = self._basis.form
        self._equation = Equation(form)
        self.slowest_rate = max(min(abs(form.rightmost), galerkin.resolvents.slow_mode[0]), 1e-300)
        Q = Equation(form.adjoint).estimate(np.eye(form.n), 1e-3)
        output = abs(model.output)
        gain = _SAFETY * output.sum(axis=0).max(initial=0) * output.sum(axis=1).max(initial=0)
        gain = min(gain, _SAFETY * norm(output) ** 2)  # both bound ‖C‖²
        self.frobenius = gain * norm(Q)
        self.weights = np.full(model.n, np.sqrt(gain * abs(np.linalg.eigvalsh(Q)).max()))

    def seen(self, M: Array) -> float:
        return float(self.weights[0] * norm(M))

    def cross_solver(self, form: SchurForm) -> Callable[[Array], Solution]:
        equation, dynamics = Equation(self._basis.form, form), self.model.dynamics

        def solve(F: Array) -> Solution:
            X = self._basis.lift(_refined(equation, self._basis.restrict(F)))
            residual = apply_operator(dynamics, form.dynamics, X)
            residual += F
            rounding = apply_operator(magnitudes(dynamics), magnitudes(form.dynamics), abs(X))
            rounding *= EPS
            return Solution(X, residual, rounding, np.zeros(0))

        return solve

    def energy(self, source: Source, rough: bool) -> tuple[float, float]:
        X = _refined(self._equation, self._galerkin.projected(source))
        C = self.model.C
        value = np.trace(X) if C is None else np.vdot(X, self._basis.output_gram(C))
        if rough:
            return float(value), 0.0
        self.probe = self._galerkin.probe(X, source, confirming=True)
        return float(value), MARGIN * self.probe.size * self.frobenius


def _refined(equation: Equation, F: Array) -> Array:
    X = equation.estimate(F, _PROJECTED_TOL, restarts=3)
    return X + equation.estimate(equation.residual(X, F), 1e-4, restarts=1)
