"""Gramians, stability and bounds through the dense solver."""

from collections.abc import Callable
from dataclasses import replace
from functools import cached_property, partial

import numpy as np

from .._equations import stability
from .._equations.dense import Equation, Solution
from .._equations.dynamics import Model
from .._equations.gramian import Gramian, solve_gramian
from .._equations.matrices import Array, Matrix, dense, norm, selection, times
from .._equations.reachability import reachable_basis, stable_part
from .._equations.schur import SchurForm
from .analysis import StationaryAnalysis
from .bound import TIGHT, ErrorSystem, Source, inner_product, stable_rom

_COVERED = 1e-11  # of a state's size: a Gramian that leaves a subspace by less lies inside it


class DenseAnalysis(StationaryAnalysis):
    def __init__(self, model: Model, tol: float | None = None, whole_substeps: bool = False):
        super().__init__(model, tol)
        self._solve = partial(solve_gramian, tol=tol, whole_substeps=whole_substeps)
        self._observers: dict[bool, DenseObserver] = {}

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
        states = model.dynamics.driven_states(model.B)
        model, V = model.restricted(states), selection(model.n, states)
        units, P = gramian.scale[states], gramian.matrix[np.ix_(states, states)]
        reached = reachable_basis(model, units)
        if reached.shape[1] < model.n and _covers(reached, P, units):
            V = V @ reached
        return dense(times(basis, V))

    def error_factor(self, C: Matrix | None, rom: Model, V: Array | None) -> float:
        rom, V, form = stable_rom(rom, V)
        observer, basis = self._observer(C), self.part[0]
        known = V is not None
        if V is None:
            V = np.zeros((observer.model.n, rom.n))
        elif basis is not None:
            V = basis.T @ V
        errors = ErrorSystem(observer.model, rom, form, V)
        estimate = errors.estimate(observer)[0]
        if known or rom.n == 0 or estimate.allowance < TIGHT * estimate.square:
            return estimate.upper
        errors = ErrorSystem(observer.model, rom, form, errors.regression(observer))
        return min(estimate.upper, errors.estimate(observer)[0].upper)

    def _observer(self, C: Matrix | None) -> "DenseObserver":
        """Return the observer of this output. Those of the state and the model's C are kept."""
        kept = C is None or C is self.model.C
        if kept and (C is None) in self._observers:
            return self._observers[C is None]
        basis, model, form = self.part
        observer = DenseObserver(replace(model, C=C if basis is None else times(C, basis)), form)
        if kept:
            self._observers[C is None] = observer
        return observer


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
