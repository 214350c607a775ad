"""Gramians on a finite horizon."""

from functools import cache, cached_property

from .._equations.dense.gramian import Gramian, in_even_units
from .._equations.dense.integral import Integral, integrate
from .._equations.dense.schur import SchurForm
from .._equations.matrices import (
    Array,
    Matrix,
    sandwich,
    selection,
    symmetrized,
    times,
)
from .._equations.model import Model
from .._errors import InputError, NotStableError
from .dense import DenseAnalysis
from .interface import Analysis

HORIZON_LIMIT = 2000  # states; the Krylov basis holds up to seventy n×n arrays


class Driven:
    """A model on the states that its input reaches. Rounding would excite the others.

    A positive `growth` is known to exceed the abscissa, which saves the search for that.
    """

    def __init__(
        self, lasting: DenseAnalysis, horizon: float, tol: float | None, growth: float = 0.0
    ) -> None:
        driven, model = lasting, lasting.model
        self.basis, self.growth = None, growth
        if len(states := model.dynamics.driven_states(model.B)) < model.n:
            self.basis, driven = selection(model.n, states), DenseAnalysis(model.restricted(states))
        self.model, form = driven.model, driven.form
        if not growth:
            try:
                basis, self.model, form = driven.part
                self.basis = self.basis if basis is None else times(self.basis, basis)
            except NotStableError:
                self.growth = max(driven.abscissa, 0.0)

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
    def __init__(
        self, model: Model, horizon: float, tol: float | None, growth: float = 0.0
    ) -> None:
        super().__init__(model, tol)
        require_horizon_size(model, "the system", "Pass solver='lowrank'.")
        self.horizon, self.lasting, self._growth = horizon, DenseAnalysis(model), growth

    @property
    def form(self) -> SchurForm:
        return self.lasting.form

    @cached_property
    def driven(self) -> Driven:
        return Driven(self.lasting, self.horizon, self.tol, self._growth)

    @cached_property
    def reachability(self) -> Gramian:
        return self.driven.gramian()

    @cached_property
    def observability(self) -> Gramian:
        E, dual = self.model.dynamics.E, DenseAnalysis(self.model.dual())
        return Driven(dual, self.horizon, self.tol).gramian().mapped(None if E is None else E.T)


def require_horizon_size(model: Model, name: str, advice: str) -> None:
    if model.n > HORIZON_LIMIT:
        raise InputError(
            f"On a horizon, the dense solver is limited to {HORIZON_LIMIT} states, but {name} has "
            f"{model.n}. {advice}"
        )
