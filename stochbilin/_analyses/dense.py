"""Gramians and stability through the dense solver."""

from collections.abc import Callable
from dataclasses import replace
from functools import cached_property, partial
from typing import Any, TypeVar

import numpy as np

from .._equations.dense import stability
from .._equations.dense.conditioning import is_ill_conditioned
from .._equations.dense.gramian import Gramian, solve_gramian
from .._equations.dense.reachability import reachable_basis, stable_part
from .._equations.dense.schur import SchurForm
from .._equations.matrices import Array, Matrix, dense, norm, selection, times
from .._equations.model import Model
from .interface import Analysis

Kept = TypeVar("Kept")


class DenseAnalysis(Analysis):
    def __init__(self, model: Model, tol: float | None = None, whole_substeps: bool = False):
        super().__init__(model, tol)
        self._solve = partial(solve_gramian, tol=tol, whole_substeps=whole_substeps)
        self._kept: dict[object, Any] = {}

    @cached_property
    def form(self) -> SchurForm:
        return SchurForm.of(self.model.dynamics)

    @cached_property
    def is_stable(self) -> bool:
        return stability.is_stable(self.form)

    @cached_property
    def part(self) -> tuple[Matrix | None, Model, SchurForm]:
        """The basis, model and Schur form of a stable part that holds all reachable states."""
        return (
            (None, self.model, self.form) if self.is_stable else stable_part(self.model, self.form)
        )

    @cached_property
    def _part_reachability(self) -> Gramian:
        _, model, form = self.part
        return self._solve(form, model.B)

    @cached_property
    def reachability(self) -> Gramian:
        return self._part_reachability.mapped(self.part[0])

    @cached_property
    def reached_observability(self) -> Gramian:
        basis, model, form = self.part
        return self._adjoint_gramian(None, model.dual(), form.adjoint, model).mapped(basis)

    @cached_property
    def observability(self) -> Gramian:
        if self.is_stable:
            return self.reached_observability
        return self._adjoint_gramian(*stable_part(self.model.dual(), self.form.adjoint), self.model)

    def _adjoint_gramian(
        self, basis: Matrix | None, dual: Model, form: SchurForm, model: Model
    ) -> Gramian:
        E = model.dynamics.E
        return self._solve(form, dual.B).mapped(basis).mapped(None if E is None else E.T)

    @property
    def abscissa(self) -> float:
        return stability.abscissa(self.form)

    @property
    def coupling(self) -> float:
        return stability.coupling(stable_part(self.model, self.form, stability.is_hurwitz)[2])

    @property
    def realization(self) -> Matrix:
        (basis, model, _), gramian = self.part, self._part_reachability
        return dense(times(basis, reached_subspace(model, gramian.matrix, gramian.scale)))

    @cached_property
    def is_ill_conditioned(self) -> bool:
        return is_ill_conditioned(self.part[2])

    def for_output(self, C: Matrix | None, make: Callable[[Model, SchurForm], Kept]) -> Kept:
        """Apply `make` to the stable part with this output; once for the state or the model's C."""
        kept, key = self._kept if C is None or C is self.model.C else {}, (make, C is None)
        if key not in kept:
            basis, model, form = self.part
            kept[key] = make(replace(model, C=C if basis is None else times(C, basis)), form)
        return kept[key]


def reached_subspace(model: Model, P: Array, scale: Array) -> Matrix:
    """Return an orthonormal basis of the reachable states, judged in the units `scale`."""
    states = model.dynamics.driven_states(model.B)
    model, V = model.restricted(states), selection(model.n, states)
    units, P = scale[states], P[np.ix_(states, states)]
    reached = reachable_basis(model, units)
    return V @ reached if reached.shape[1] < model.n and _covers(reached, P, units) else V


def _covers(V: Array, P: Array, units: Array) -> bool:
    """Tell whether the range of P lies in that of V, but for rounding."""
    U = np.linalg.qr(V / units[:, None])[0]
    P = P / np.outer(units, units)
    return norm(P - U @ (U.T @ P)) <= 1e-11 * norm(P)
