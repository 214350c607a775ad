"""Gramians and stability of an ill-conditioned model, computed in a balanced basis."""

from collections.abc import Callable
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np

from .._equations.dense.conditioning import BalancedBasis
from .._equations.dense.equation import apply_operator, missed_tolerance
from .._equations.dense.gramian import Gramian
from .._equations.dense.schur import SchurForm
from .._equations.matrices import Array, Matrix, dense, norm
from .._equations.model import Model
from .._errors import ConvergenceError, InputError
from .dense import reached_subspace
from .interface import Analysis


class ConditionedAnalysis(Analysis):
    """Hands each question to `analyse(model, tol)`, for the model in a basis that suits it."""

    def __init__(
        self,
        model: Model,
        tol: float | None,
        horizon: float | None,
        form: SchurForm,
        analyse: Callable[[Model, float | None], Analysis],
    ) -> None:
        super().__init__(model, tol)
        self.form, self._analyse, self._horizon = form, analyse, horizon

    def _balanced_for(self, model: Model) -> tuple[BalancedBasis, Analysis]:
        basis = BalancedBasis.of(model, self.form.scale, self._horizon)
        return basis, self._analyse(basis.model(model), self.tol)

    @cached_property
    def _balanced(self) -> tuple[BalancedBasis, Analysis]:
        return self._balanced_for(self.model)

    @cached_property
    def _balanced_for_state(self) -> tuple[BalancedBasis, Analysis]:
        return self._balanced_for(replace(self.model, C=None))

    def conditioned(self) -> tuple[BalancedBasis, Analysis]:
        return self._balanced

    @cached_property
    def reachability(self) -> Gramian:
        basis, inner = self._balanced
        return self._gramian(self.model, inner.model, basis.trial(np.diag(basis.sizes)))

    @cached_property
    def observability(self) -> Gramian:
        basis, inner = self._balanced
        outer = self.model.explicit().dual()
        return self._gramian(outer, inner.model.dual(), basis.test(np.diag(basis.sizes)))

    def _gramian(self, outer: Model, inner: Model, lift: Array) -> Gramian:
        """Solve in units where the Gramian is about I, and so is accurate in every direction."""
        sizes = self._balanced[0].sizes
        inner = Model(inner.dynamics.in_units(sizes), inner.B / sizes[:, None])
        gramian: Any
        try:  # the residual is larger in the model's own basis, so a loose solve would miss `tol`
            gramian = self._analyse(inner, self._horizon and self.tol).reachability
        except ConvergenceError:
            if self._horizon or not self.tol:
                raise
            gramian = self._analyse(inner, self.tol).reachability
        with np.errstate(over="ignore", invalid="ignore"):
            gramian = gramian.mapped(lift)
        if not np.isfinite(gramian.matrix).all():
            raise InputError("The Gramian overflows. Change the units.")
        if self.tol and not self._horizon:
            F = dense(outer.B @ outer.B.T)
            residual = norm(apply_operator(outer.dynamics, None, gramian.matrix) + F)
            if not residual <= self.tol * norm(F):
                raise missed_tolerance("dense", residual / norm(F), self.tol, is_default_met=True)
        return gramian

    @property
    def realization(self) -> Matrix:
        return dense(reached_subspace(self.model, self.reachability.matrix, self.form.scale))

    def for_output(self, C: Matrix | None) -> Analysis:
        """Return the analysis of the model with this output, in a basis that suits it."""
        if C is self.model.C:
            return self._balanced[1]
        return (
            self._balanced_for_state if C is None else self._balanced_for(replace(self.model, C=C))
        )[1]
