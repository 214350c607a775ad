"""Gramians, stability and bounds through the dense solver."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from functools import cached_property, partial
from typing import TypeVar

import numpy as np

from .._bounds.error_system import (
    NO_BOUND,
    TIGHT,
    ErrorSystem,
    Estimate,
    Source,
    inner_product,
    stable_rom,
)
from .._equations.dense import stability
from .._equations.dense.conditioning import BalancedBasis, is_ill_conditioned
from .._equations.dense.equation import Equation, Solution
from .._equations.dense.gramian import Gramian, solve_gramian
from .._equations.dense.reachability import reachable_basis, stable_part
from .._equations.dense.schur import SchurForm
from .._equations.dynamics import Model
from .._equations.matrices import Array, Matrix, dense, norm, selection, times
from .._errors import ConvergenceError, NotStableError
from .interface import StationaryAnalysis

_COVERED = 1e-11  # of a state's size: a Gramian that leaves a subspace by less lies inside it

Kept = TypeVar("Kept")


class DenseAnalysis(StationaryAnalysis):
    def __init__(self, model: Model, tol: float | None = None, whole_substeps: bool = False):
        super().__init__(model, tol)
        self._solve = partial(solve_gramian, tol=tol, whole_substeps=whole_substeps)
        self._observers: dict[bool, DenseObserver] = {}
        self._balanced_analyses: dict[bool, DenseAnalysis] = {}

    @cached_property
    def form(self) -> SchurForm:
        return SchurForm.of(self.model.dynamics)

    @cached_property
    def _stable(self) -> bool:
        return stability.is_stable(self.form)

    @cached_property
    def part(self) -> tuple[Matrix | None, Model, SchurForm]:
        """The basis, model and Schur form of a stable part that holds all reachable states."""
        return (None, self.model, self.form) if self._stable else stable_part(self.model, self.form)

    @cached_property
    def _part_reachability(self) -> Gramian:
        _, model, form = self.part
        return self._solve(form, model.B)

    @cached_property
    def _reachability(self) -> Gramian:
        return self._part_reachability.mapped(self.part[0])

    @cached_property
    def _reached_observability(self) -> Gramian:
        basis, model, form = self.part
        return self._adjoint_gramian(None, model.dual(), form.adjoint, model).mapped(basis)

    @cached_property
    def _observability(self) -> Gramian:
        if self.is_stable():
            return self._reached_observability
        return self._adjoint_gramian(*stable_part(self.model.dual(), self.form.adjoint), self.model)

    def _adjoint_gramian(
        self, basis: Matrix | None, dual: Model, form: SchurForm, model: Model
    ) -> Gramian:
        E = model.dynamics.E
        return self._solve(form, dual.B).mapped(basis).mapped(None if E is None else E.T)

    def reachability(self) -> Gramian:
        return self._reachability

    def observability(self) -> Gramian:
        return self._observability

    def reached_observability(self) -> Gramian:
        return self._reached_observability

    def is_stable(self) -> bool:
        return self._stable

    def abscissa(self) -> float:
        return stability.abscissa(self.form)

    def coupling(self) -> float:
        if not stability.is_hurwitz(self.form):
            raise stability.instability(self.form)
        return stability.coupling(self.form)

    def realization(self) -> Matrix:
        basis, model, _ = self.part
        gramian = self._part_reachability
        return dense(times(basis, reached_subspace(model, gramian.matrix, gramian.scale)))

    @cached_property
    def _is_ill_conditioned(self) -> bool:
        return is_ill_conditioned(self.part[2])

    def error_factor(self, C: Matrix | None, rom: Model, V: Array | None) -> float:
        rom, V, form = stable_rom(rom, V)
        if self.tol:  # the bound has equations of its own, and allows for their residuals
            self.reachability()
        bound = np.inf
        with suppress(ConvergenceError):
            if not self._is_ill_conditioned:
                estimate = self._estimate(C, rom, form, V)
                if estimate.is_sharp:
                    return estimate.upper
                bound = estimate.upper
        # In balanced bases no large error of the state hides behind a small one of the output.
        with suppress(ConvergenceError, NotStableError):
            full = self._balanced(C)
            rom = BalancedBasis.of(rom, form.scale).model(rom) if rom.n else rom
            estimate = full._estimate(full.model.C, rom, SchurForm.of(rom.dynamics), None)
            bound = min(bound, estimate.upper)
        if bound == np.inf:
            raise ConvergenceError(NO_BOUND)
        return bound

    def _estimate(self, C: Matrix | None, rom: Model, form: SchurForm, V: Array | None) -> Estimate:
        observer, basis = self._observer(C), self.part[0]
        known = V is not None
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

    def _observer(self, C: Matrix | None) -> "DenseObserver":
        return self._kept(C, self._observers, DenseObserver)

    def _balanced(self, C: Matrix | None) -> "DenseAnalysis":
        def balanced(model: Model, form: SchurForm) -> DenseAnalysis:
            return (
                DenseAnalysis(BalancedBasis.of(model, form.scale).model(model)) if form.n else self
            )

        return self._kept(C, self._balanced_analyses, balanced)

    def _kept(
        self, C: Matrix | None, kept: dict[bool, Kept], make: Callable[[Model, SchurForm], Kept]
    ) -> Kept:
        """Apply `make` to the stable part with this output; once for the state or the model's C."""
        kept = kept if C is None or C is self.model.C else {}
        if (C is None) not in kept:
            basis, model, form = self.part
            kept[C is None] = make(replace(model, C=C if basis is None else times(C, basis)), form)
        return kept[C is None]


def reached_subspace(model: Model, P: Array, scale: Array) -> Matrix:
    """Return an orthonormal basis of the reachable states, judged in the units `scale`."""
    states = model.dynamics.driven_states(model.B)
    model, V = model.restricted(states), selection(model.n, states)
    units, P = scale[states], P[np.ix_(states, states)]
    reached = reachable_basis(model, units)
    return V @ reached if reached.shape[1] < model.n and _covers(reached, P, units) else V


def _covers(V: Array, P: Array, units: Array) -> bool:
    """Tell whether the range of P lies in that of V."""
    U = np.linalg.qr(V / units[:, None])[0]
    P = P / np.outer(units, units)
    return norm(P - U @ (U.T @ P)) <= _COVERED * norm(P)


class DenseObserver:
    """See `bound.Observer`."""

    def __init__(self, model: Model, form: SchurForm) -> None:
        self.model, self._form = model, form
        self.slowest_rate = abs(form.rightmost)
        source = dense(model.output.T @ model.output)
        solution = Equation(form.adjoint).polished(source)
        self._Q, self._error = solution.X, solution.correction
        self.weights = np.sqrt(abs(self._Q.diagonal()) + abs(self._error.diagonal()))

    def seen(self, M: Array) -> float:
        return float(np.sqrt(sum(map(abs, self.energy([(M, M)], rough=False)))))

    def cross_solver(self, form: SchurForm) -> Callable[[Array], Solution]:
        return Equation(self._form, form).polished

    def energy(self, source: Source, rough: bool) -> tuple[float, float]:
        return inner_product(self._Q, self._error, source)
