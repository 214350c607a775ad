"""The methods that return smaller systems."""

from collections.abc import Iterable, Mapping
from dataclasses import replace
from functools import partial
from typing import Any, Self

import numpy as np

from .. import _checks
from .._analyses.interface import Analysis
from .._analyses.solvers import Settings, Solvers
from .._equations.dynamics import Model
from .._equations.matrices import Matrix, selected
from .._errors import ConvergenceError, InputError, NotStableError, warn
from .._labels import counted
from .._reduction import ranking as bases
from .._reduction.h2_optimal import h2_bases
from .._reduction.projection import Projection, Step
from .bounds import WithBounds
from .gramians import Gamma
from .system import given_name

_METHODS = {"os": bases.one_sided, "bt": bases.balanced}


class WithReductions(WithBounds):
    def reduce_os(
        self,
        order: int | Iterable[int] | None = None,
        *,
        tol: float | None = None,
        horizon: float | None = None,
        initial_states: Any = None,
        gamma: Gamma = None,
        solver: str = "auto",
        solver_tol: float | None = None,
    ) -> Any:
        """Reduce by one-sided Galerkin projection onto the leading eigenvectors of P.

        This approximates the whole state. It needs no observability Gramian, so it scales to the
        largest models. The result is mean-square stable, though perhaps only marginally.

        Parameters
        ----------
        order : int or list of int
            The number of states. If fewer can be reached, it warns and returns that many.
        tol : float
            In place of `order`: take the smallest order with ``error_bound(rom) <= tol``.
        horizon : float, optional
            Reduce for [0, horizon] only. The system need not be stable, and the result may not be.
        initial_states : array_like, optional
            States (n×k) from which the model should also be accurate.
        gamma, solver, solver_tol
            As in `gramian`.

        Returns
        -------
        system or list of systems
            Of this class, with the same inputs and outputs, and with a ``projection``.

        Raises
        ------
        NotStableError
            If P does not exist.
        ConvergenceError
            If no order reaches `tol`.

        Examples
        --------
        >>> plant = sb.models.stochastic_heat(10)
        >>> [rom.nstates for rom in plant.reduce_os([5, 10])]
        [5, 10]
        >>> plant.error_bound(plant.reduce_os(tol=0.01)) <= 0.01
        True
        """
        orders = _orders(order, tol)
        settings = self._settings(solver, solver_tol, gamma, horizon, initial_states)
        return self._reduce("os", orders, tol, settings)

    def reduce_bt(
        self,
        order: int | Iterable[int] | None = None,
        *,
        tol: float | None = None,
        horizon: float | None = None,
        initial_states: Any = None,
        gamma: Gamma = None,
        solver: str = "auto",
        solver_tol: float | None = None,
    ) -> Any:
        """Reduce by balanced truncation, which keeps what is both easy to reach and to observe.

        With few outputs it needs far fewer states than `reduce_os`. A large model must have few.

        Parameters
        ----------
        order, tol, horizon, initial_states
            As in `reduce_os`.
        gamma, solver, solver_tol
            As in `gramian`.

        Returns
        -------
        system or list of systems
            As `reduce_os` does.

        Examples
        --------
        >>> plant = sb.models.stochastic_heat(20)
        >>> print(f"{plant.error_bound(plant.reduce_bt(25)):.3e}")
        5.632e-03
        """
        orders = _orders(order, tol)
        settings = self._settings(solver, solver_tol, gamma, horizon, initial_states)
        return self._reduce("bt", orders, tol, settings)

    def reduce_h2(
        self,
        order: int | Iterable[int],
        *,
        gamma: Gamma = None,
        solver: str = "auto",
        solver_tol: float | None = None,
    ) -> Any:
        """Reduce to a local minimum of the error bound, starting from balanced truncation.

        The result is stable, and its bound is never above that of `reduce_bt`. If the iteration
        does not settle, it warns and returns the best model that it met.

        Parameters
        ----------
        order : int or list of int
            As in `reduce_os`.
        gamma, solver, solver_tol
            As in `gramian`.

        Returns
        -------
        system or list of systems
            As `reduce_os` does.

        Examples
        --------
        >>> plant = sb.models.stochastic_heat(5)
        >>> plant.error_bound(plant.reduce_h2(2)) < plant.error_bound(plant.reduce_bt(2))
        True
        """
        if order is None:
            raise InputError("order must be an integer of at least 1, not None.")
        orders = _orders(order, None)
        return self._reduce("h2", orders, None, self._settings(solver, solver_tol, gamma))

    def minimal_stable_realization(
        self, *, gamma: Gamma = None, solver: str = "auto", solver_tol: float | None = None
    ) -> Self:
        """Return an asymptotically stable system with exactly the same response from zero.

        It drops the states that cannot be reached, never those that are only hard to reach.
        On the low-rank path those are the states that the sparsity pattern cuts off.

        Parameters
        ----------
        gamma, solver, solver_tol
            As in `gramian`.

        Returns
        -------
        system
            Of this class, perhaps without states, and with a ``projection``.

        Raises
        ------
        NotStableError
            If the reachable part is not stable.

        Examples
        --------
        >>> marginal = sb.StochasticLTI([[-1, -1], [-1, -1]], [1, 1], N=[])
        >>> marginal.minimal_stable_realization().A
        array([[-2.]])
        """
        settings = self._settings(solver, solver_tol, gamma)
        V = self._run(settings, lambda it: it.realization())
        step = Step(self._fingerprint, V, V, "realization", settings.gamma)
        return self._descendant(bases.on_subspace(self._unmixed, V), step)

    def _reduce(
        self, method: str, orders: int | list[int], tol: float | None, settings: Settings
    ) -> Any:
        if tol is not None:
            solvers = self._solvers
            with solvers.lock:
                return self._checked(self._smallest(solvers, method, tol, settings), settings)
        listed = orders if isinstance(orders, list) else [orders]
        roms = self._run(settings, lambda it: self._of_orders(it, method, listed, settings))
        roms = [self._checked(rom, settings) for rom in roms]
        return roms if isinstance(orders, list) else roms[0]

    def _of_orders(
        self, analysis: Analysis, method: str, orders: list[int], settings: Settings
    ) -> list[Self]:
        highest = max(orders, default=0)
        ranking = bases.ranking_to(
            min(highest, self.nstates), _METHODS.get(method, bases.balanced), analysis
        )
        rank = len(ranking.values)
        if highest > rank:
            what = "reachable" if method == "os" else "reachable and observable"
            warn(
                f"order {highest} is more than the system has: the solver resolves "
                f"{counted(rank, what + ' state')}. The reduced model has that many."
            )
        roms = []
        for order in (min(order, rank) for order in orders):
            if method != "h2":
                V, W = ranking.bases(order)
            else:
                V, W, settled = h2_bases(analysis, ranking, order)
                if not settled:
                    warn(f"reduce_h2({order}) did not settle. This is the best model that it met.")
            roms.append(self._projected(ranking, V, W, method, settings))
        return roms

    def _smallest(self, solvers: Solvers, method: str, tol: float, settings: Settings) -> Self:
        """Return the first model within `tol`. The bound need not fall, so no order is skipped."""
        plain = replace(settings, initial_states=None)
        order, best = 1, (np.inf, 0)
        if self._model.C is None:  # no projection has ℰ² below the discarded eigenvalues' sum
            values = solvers.run(plain, bases.one_sided).values
            order = max(1, int(np.sum(np.cumsum(values[::-1]) > (1.001 * tol / plain.gamma) ** 2)))
        ranking = solvers.run(settings, _METHODS[method])
        if not len(ranking.values):
            return self._reduce(method, 1, None, settings)
        order = min(order, len(ranking.values))
        while order <= len(ranking.values):
            V, W = ranking.bases(order)
            rom = self._projected(ranking, V, W, method, settings)
            try:
                bound = self._comparison(rom, "output").factor(solvers, plain)
            except NotStableError:
                bound = np.inf
            if bound <= tol:
                return rom
            order, best = order + 1, min(best, (bound, order))
            if order > len(ranking.values):
                ranking = solvers.run(settings, partial(bases.ranking_to, order, _METHODS[method]))
        raise ConvergenceError(
            f"No order reaches tol={tol:g}. The least bound is {best[0]:.3g}, at order {best[1]}."
        )

    def _projected(
        self, ranking: bases.Ranking, V: Matrix, W: Matrix, method: str, settings: Settings
    ) -> Self:
        model, V, W = ranking.projection(self._unmixed, V, W)
        extra = settings.initial_states is not None
        step = Step(self._fingerprint, V, W, method, settings.gamma, settings.horizon, extra)
        return self._descendant(model, step)

    def _descendant(self, model: Model, step: Step) -> Self:
        dynamics = model.dynamics
        matrices = replace(
            self._matrices, A=dynamics.A, B=model.B, C=model.C, E=dynamics.E, N=dynamics.N
        )
        earlier = self.projection._steps if self.projection else ()
        projection = Projection((*earlier, step))
        kept = selected(step.V) if step.method == "realization" else None
        states = None if kept is None else np.array(self.state_labels, object)[kept].tolist()
        name, inputs, outputs = given_name(self), self.input_index, self.output_index
        return self._assemble(matrices, name, inputs, outputs, states, projection)

    def _checked(self, rom: Self, settings: Settings) -> Self:
        """Warn if the reduction has lost stability."""
        assert rom.projection is not None
        # The one-sided method keeps stability, unless an ill-conditioned basis amplifies rounding.
        is_safe = rom.projection._steps[-1].method == "os" and settings.horizon is None
        if is_safe and self._run(settings, lambda it: it.conditioned()[0] is None):
            return rom
        lasting = Settings(gamma=settings.gamma)
        if rom._run(lasting, lambda it: it.is_stable() or it.abscissa() <= 0):
            return rom
        if settings.horizon is None or self._run(lasting, lambda it: it.abscissa() <= 0):
            advice = "a longer horizon or " if settings.horizon else ""
            warn(
                f"The reduced model of order {rom.nstates} is unstable, although the system is "
                f"not. Try {advice}another order."
            )
        return rom


def _orders(order: Any, tol: Any) -> int | list[int]:
    if (order is None) == (tol is None):
        raise InputError("Pass either order or tol, and not both.")
    if tol is not None:
        _checks.positive("tol", tol)
        return 0
    single = isinstance(order, str | bytes | Mapping) or getattr(order, "ndim", 1) == 0
    if single or not isinstance(order, Iterable):
        return _checks.integer("order", order)
    return [_checks.integer("order", entry) for entry in order]
