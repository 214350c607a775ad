"""ℰ by the dense solver, with the allowance for residuals computed in full."""

from contextlib import suppress

import numpy as np

from .._analyses.dense import DenseAnalysis
from .._equations.dense.conditioning import BalancedBasis
from .._equations.dense.equation import Equation, Solution
from .._equations.dense.schur import SchurForm
from .._equations.matrices import Array, Matrix, dense
from .._equations.model import Model
from .._errors import ConvergenceError, NotStableError
from .error_system import NO_BOUND, TIGHT, ErrorSystem, Estimate, Forcing, inner_product, stable_rom


def dense_error_factor(full: DenseAnalysis, C: Matrix | None, rom: Model, V: Array | None) -> float:
    rom, V, form = stable_rom(rom, V)
    if full.tol:  # the bound has equations of its own, and allows for their residuals
        _ = full.reachability
    bound = np.inf
    with suppress(ConvergenceError):
        if not full.is_ill_conditioned:
            estimate = _estimate(full, C, rom, form, V)
            if estimate.is_sharp:
                return estimate.upper
            bound = estimate.upper
    # In balanced bases no large error of the state hides behind a small one of the output.
    with suppress(ConvergenceError, NotStableError):
        full = full.for_output(C, _balanced)
        rom = BalancedBasis.of(rom, form.scale).model(rom) if rom.n else rom
        estimate = _estimate(full, full.model.C, rom, SchurForm.of(rom.dynamics), None)
        bound = min(bound, estimate.upper)
    if bound == np.inf:
        raise ConvergenceError(NO_BOUND)
    return bound


def _balanced(model: Model, form: SchurForm) -> DenseAnalysis:
    return DenseAnalysis(BalancedBasis.of(model, form.scale).model(model) if form.n else model)


def _estimate(
    full: DenseAnalysis, C: Matrix | None, rom: Model, form: SchurForm, V: Array | None
) -> Estimate:
    observer, basis, known = full.for_output(C, _Observer), full.part[0], V is not None
    if V is None:
        V = np.zeros((observer.model.n, rom.n))
    elif basis is not None:
        V = basis.T @ V
    errors = ErrorSystem(observer.model, rom, form, V)
    estimate = errors.estimate(observer)[0]
    if known or rom.n == 0 or estimate.allowance < TIGHT * estimate.square:
        return estimate
    errors = ErrorSystem(observer.model, rom, form, errors.regression(observer))
    return min(estimate, errors.estimate(observer)[0], key=lambda it: it.upper)


class _Observer:
    """See `error_system.Observer`."""

    def __init__(self, model: Model, form: SchurForm) -> None:
        self.model, self._form = model, form
        self.slowest_rate = abs(form.rightmost)
        source = dense(model.output.T @ model.output)
        solution = Equation(form.adjoint).polished(source)
        self._Q, self._error = solution.X, solution.correction
        self.weights = np.sqrt(abs(self._Q.diagonal()) + abs(self._error.diagonal()))

    def seen(self, M: Array) -> float:
        return float(np.sqrt(sum(map(abs, inner_product(self._Q, self._error, [(M, M)])))))

    def cross(self, forcing: Forcing, form: SchurForm, rough: bool) -> Solution:
        return Equation(self._form, form).polished(forcing.cross_source())

    def energy(self, forcing: Forcing, X: Array, rough: bool) -> tuple[float, float]:
        return inner_product(self._Q, self._error, forcing.source(X))
