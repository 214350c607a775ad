"""The methods that give Gramians, stability and norms."""

from functools import partial
from typing import Any

import numpy as np

from .. import _checks
from .._analyses.interface import Analysis
from .._analyses.solvers import SOLVERS, Settings, is_large
from .._equations.dense.conditioning import without_wide_units
from .._equations.dense.schur import require_dense_size
from .._equations.dynamics import Model
from .._equations.matrices import Array, dense, is_zero, largest, norm, times
from .._errors import InputError, warn
from .._reduction import ranking as bases
from .system import System

Gamma = float | str | None


class WithGramians(System):
    def _gamma(self, gamma: Gamma, settings: Settings) -> float:
        """Return the number that the argument `gamma` stands for."""
        if gamma is not None:
            raise InputError("gamma applies to a BilinearSystem only.")
        return 1.0

    def _settings(
        self,
        solver: str,
        solver_tol: float | None = None,
        gamma: Gamma = None,
        horizon: float | None = None,
        initial_states: Any = None,
    ) -> Settings:
        solver, tol = _checks.choice("solver", solver, SOLVERS), _checks.solver_tol(solver_tol)
        infinite = isinstance(horizon, float | np.floating) and horizon == np.inf
        horizon = None if infinite else _checks.optional_positive("horizon", horizon)
        if initial_states is not None:
            initial_states = dense(_checks.columns("initial_states", initial_states, self.nstates))
        self._require_moderate(horizon, solver)
        gamma = self._gamma(gamma, Settings(solver, horizon=horizon))
        _checks.require_moderate("gamma", gamma)
        return Settings(solver, tol, gamma, horizon, initial_states)

    def _require_moderate(self, horizon: float | None, solver: str) -> None:
        _checks.require_moderate("horizon", horizon or 0)
        try:
            _require_moderate(self._model)
        except InputError:
            # The dense solver changes extreme units itself, such as those of a companion form.
            if solver == "lowrank" or is_large(self._model):
                raise
            _require_moderate(without_wide_units(self._model))

    def _run(self, settings: Settings, task: Any) -> Any:
        return self._solvers.run(settings, task)

    def is_mean_square_stable(self, *, solver: str = "auto", gamma: Gamma = None) -> bool:
        """Tell whether E‖x‖² tends to zero from every initial state when there is no input.

        Parameters
        ----------
        solver, gamma
            As in `gramian`. A bilinear system is judged as the stochastic one with N/γ.

        Raises
        ------
        ConvergenceError
            If the system is large and the answer is not certain.

        Examples
        --------
        >>> sb.StochasticLTI(-1, 1, N=1.4).is_mean_square_stable()
        True
        >>> sb.StochasticLTI(-1, 1, N=1.5).is_mean_square_stable()
        False
        """
        return bool(self._run(self._settings(solver, gamma=gamma), lambda it: it.is_stable()))

    def spectral_abscissa(self, *, solver: str = "auto", gamma: Gamma = None) -> float:
        """Return the rate at which E‖x‖² grows: negative if the system is stable.

        It is the rightmost eigenvalue of X ↦ AX + XAᵀ + Σ NᵢXNᵢᵀ. A rate that is zero to rounding
        is returned as 0, and a system without states has the rate −inf.

        Parameters
        ----------
        solver, gamma
            As in `gramian`.

        Raises
        ------
        ConvergenceError
            If the system is large and the answer is not certain.

        Examples
        --------
        >>> round(sb.StochasticLTI(-1, 1, N=1.5).spectral_abscissa(), 9)
        0.25
        """
        return float(self._run(self._settings(solver, gamma=gamma), lambda it: it.abscissa()))

    def gramian(
        self,
        type: str = "c",
        *,
        horizon: float | None = None,
        gamma: Gamma = None,
        solver: str = "auto",
        solver_tol: float | None = None,
    ) -> Array:
        """Return the reachability or the observability Gramian, or a factor of it.

        They solve AP + PAᵀ + Σ NᵢPNᵢᵀ + BBᵀ = 0 and AᵀQ + QA + Σ NᵢᵀQNᵢ + CᵀC = 0, with a mass
        matrix for (E⁻¹A, E⁻¹B, E⁻¹Nᵢ). P also exists if only unreachable states are not stable,
        and Q if only unobservable ones are not. Each is computed once, and kept for all methods.

        Parameters
        ----------
        type : {"c", "o", "cf", "of"}
            P or Q; with "f", a factor R (k×n) such that the Gramian is RᵀR.
        horizon : float, optional
            Integrate over [0, horizon] only. The system then need not be stable.
        gamma : float or "auto", optional
            For a bilinear system only: use the stochastic system (A, B/γ, Nᵢ/γ). The default is
            1. "auto" is 1 if that is safely above `critical_gamma`, and otherwise 1.5 times it.
        solver : {"auto", "dense", "slycot", "lowrank"}
            "auto" takes the low-rank solver for a sparse A with over 1000 states.
        solver_tol : float, optional
            The relative Frobenius residual to reach. The default is 1e-12 (dense) or 1e-10
            (low-rank), or the level of rounding errors where that is higher.

        Returns
        -------
        ndarray
            A copy, which the caller may change.

        Raises
        ------
        NotStableError
            If the Gramian does not exist.
        ConvergenceError
            If the solver misses `solver_tol`.

        Examples
        --------
        >>> sb.StochasticLTI(-1, 1, N=1).gramian()
        array([[1.]])
        """
        type = _checks.choice("type", type, ("c", "o", "cf", "of"))

        def task(analysis: Analysis) -> Array:
            if not type.endswith("f"):
                require_dense_size(self.nstates, "The Gramian itself", f"Pass type='{type}f'.")
            gramian = analysis.reachability() if type[0] == "c" else analysis.observability()
            return (gramian.factor.T if type.endswith("f") else gramian.matrix).copy()

        return self._run(self._settings(solver, solver_tol, gamma, horizon), task)

    def gramian_eigenvalues(
        self, *, gamma: Gamma = None, solver: str = "auto", solver_tol: float | None = None
    ) -> Array:
        """Return the eigenvalues of P, descending: what `reduce_os` keeps and discards.

        The dense solver returns one for each state, with zeros for those below rounding. The
        low-rank solver returns those that its tolerance resolves.

        Parameters
        ----------
        gamma, solver, solver_tol
            As in `gramian`.

        Examples
        --------
        >>> sb.StochasticLTI([[0, -10], [1, -10]], [0, 10], N=[]).gramian_eigenvalues()
        array([50.,  5.])
        """
        settings = self._settings(solver, solver_tol, gamma)
        return self._run(settings, partial(_ranked_values, bases.one_sided))

    def hankel_singular_values(
        self, *, gamma: Gamma = None, solver: str = "auto", solver_tol: float | None = None
    ) -> Array:
        """Return √eig(PQ), descending: what `reduce_bt` keeps and discards.

        Their number is as in `gramian_eigenvalues`.

        Parameters
        ----------
        gamma, solver, solver_tol
            As in `gramian`.

        Examples
        --------
        >>> sb.models.stochastic_heat(20).hankel_singular_values()[:3].round(4)
        array([0.1681, 0.0745, 0.0339])
        """
        settings = self._settings(solver, solver_tol, gamma)
        return self._run(settings, partial(_ranked_values, bases.balanced))

    def h2_norm(
        self, *, gamma: Gamma = None, solver: str = "auto", solver_tol: float | None = None
    ) -> float:
        """Return the H2 norm √tr(CPCᵀ). If D is not zero, it warns that D is left out.

        A norm below about 1e-7·‖C‖·√‖P‖ is lost in the rounding errors of P. For the distance
        between two close systems use `error_bound`, which does not cancel.

        Parameters
        ----------
        gamma, solver, solver_tol
            As in `gramian`.

        Examples
        --------
        >>> round(sb.StochasticLTI(-1, 1, N=1.4).h2_norm(), 9)
        5.0
        """
        settings = self._settings(solver, solver_tol, gamma)
        value = self._run(settings, _h2_norm)
        if not is_zero(self.D):
            warn("h2_norm leaves out D. With D, which is not zero, the H2 norm is infinite.")
        return value


def _require_moderate(model: Model) -> None:
    dynamics = model.dynamics
    for name, M in zip("ABCE", (dynamics.A, model.B, model.C, dynamics.E), strict=True):
        if M is not None:
            _checks.require_moderate(name, largest(M))
    for N in dynamics.N:  # a tiny N does no harm
        _checks.require_moderate("N", max(largest(N), 1))


def _h2_norm(analysis: Analysis) -> float:
    _, analysis = analysis.conditioned()
    return norm(times(analysis.model.C, analysis.reachability().factor))


def _ranked_values(method: bases.Method, analysis: Analysis) -> Array:
    values = method(analysis).values
    return np.pad(values, (0, 0 if analysis.resolution else analysis.model.n - len(values)))
