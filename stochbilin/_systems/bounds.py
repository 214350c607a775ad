"""The methods that bound errors and states."""

from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any

import control as ct
import numpy as np

from .. import _checks
from .._analyses.solvers import SOLVERS, Settings, Solvers, is_large, scaled_by
from .._bounds.decomposition import ErrorDecomposition, decompose
from .._bounds.exponential import least_log_bound, safe_gamma
from .._bounds.lowrank_error import LooseBoundError
from .._equations.dense.schur import require_dense_size
from .._equations.dynamics import Dynamics, Model
from .._equations.matrices import EPS, Array, Matrix, dense, identity, largest, norm
from .._errors import InputError, StochbilinError, warn
from .._labels import counted
from .._reduction.projection import Projection, Step
from .._simulation.signals import Signal
from .gramians import Gamma, WithGramians
from .system import System, require_continuous

_LOG_MAX = float(np.log(np.finfo(float).max))


@dataclass(frozen=True, eq=False)
class Comparison:
    """The output C x of a system against that of `rom`. C = None is the state."""

    C: Matrix | None
    rom: Model
    projection: Projection | None = None  # from the system to `rom`

    def factor(self, solvers: Solvers, settings: Settings) -> float:
        """Return γ·ℰ_γ."""
        comparison = self
        if is_large(self.rom) and settings.horizon is None:
            difference = replace(solvers.model, C=self.C).minus(self.rom)
            solvers, comparison = (
                Solvers(difference, solvers.bilinear),
                against_zero(difference.C, self.rom),
            )
        rom = scaled_by(comparison.rom, settings.gamma)
        V = comparison.projection and dense(comparison.projection._bases[0])
        try:
            factor = solvers.run(settings, lambda it: it.error_factor(comparison.C, rom, V))
        except LooseBoundError as error:
            [factor] = error.args
            warn(
                "The low-rank solver's bound holds, but may be over 1 % too large: its residuals "
                "do not fall further. Up to 5000 states, pass solver='dense'."
            )
        return settings.gamma * factor


def against_zero(C: Matrix, like: Model) -> Comparison:
    nothing = Dynamics(np.zeros((0, 0)))
    return Comparison(C, Model(nothing, np.zeros((0, like.B.shape[1])), np.zeros((C.shape[0], 0))))


class WithBounds(WithGramians):
    def _growth(self, rom: Model, norms: Array) -> float:
        """Return the ‖u⁰‖² in the bound's factor exp(½γ²‖u⁰‖²), from each input's norm."""
        return 0.0

    def _critical(self, rom: Model, settings: Settings) -> float:
        """Return the γ above which both systems have Gramians."""
        raise InputError("gamma applies to a BilinearSystem only.")

    def _require_same_noise(self, rom: Any) -> None:
        """Refuse a system of this class that cannot share this one's noise."""

    def _as_rom(self, rom: Any) -> System:
        if isinstance(rom, ct.StateSpace):
            require_continuous("rom", rom)
            return self.from_statespace(rom, N=[])
        if not (isinstance(rom, System) and rom._bilinear == self._bilinear):
            raise InputError(
                f"rom must be a {type(self).__name__} or a control.StateSpace, not a "
                f"{type(rom).__name__}."
            )
        self._require_same_noise(rom)
        return rom

    def _projection_to(self, rom: System) -> Projection | None:
        descent = rom.projection and rom.projection._since(self._fingerprint)
        if descent is None and rom._fingerprint == self._fingerprint:
            same, built = identity(self.nstates), built_with(rom.projection)
            return Projection((Step(self._fingerprint, same, same, "realization", *built),))
        return descent

    def _comparison(self, rom: System, of: str) -> Comparison:
        _require_equal_count("input", rom.ninputs, self.ninputs)
        projection = self._projection_to(rom)
        if _checks.choice("of", of, ("output", "state")) == "output":
            _require_equal_count("output", rom.noutputs, self.noutputs)
            return Comparison(self._model.C, rom._model, projection)
        if projection is None:
            raise InputError(
                "of='state' needs a basis, but rom was not reduced from this system. "
                "Outputs can be compared for any model."
            )
        return Comparison(None, replace(rom._model, C=projection._bases[0]), projection)

    def error_bound(
        self,
        rom: Any,
        timepts: Any = None,
        inputs: Any = None,
        *,
        of: str = "output",
        horizon: float | None = None,
        gamma: Gamma = None,
        solver: str = "auto",
        solver_tol: float | None = None,
    ) -> float:
        """Return a guaranteed bound on the error of a reduced model that starts from zero.

        For a stochastic system, sup E‖y − ŷ‖ ≤ ℰ·‖u‖, with the L² norm of the input. For a
        bilinear one, sup ‖y − ŷ‖ ≤ γℰ·exp(½γ²‖u⁰‖²)·‖u‖, where u⁰ holds the inputs whose N is
        not zero. The result includes what rounding and the solver's residual leave open.

        Parameters
        ----------
        rom : system
            Any system of the same class with the same noise and D, or a `control.StateSpace`.
        timepts, inputs : optional
            An input, as in ``simulate``. Without them the result is ℰ alone, or γℰ.
        of : {"output", "state"}
            "state" bounds x − Vx̂, for a model that was reduced from this system.
        horizon : float, optional
            Bound the error on [0, horizon] only, which is tighter and needs no stability. The
            default is the horizon that built `rom`; ``np.inf`` overrides that. Above 100 states,
            this bound may exceed the exact ℰ by up to 0.1 %.
        gamma : float, "auto" or "best", optional
            For a bilinear system only. The default is the γ that built `rom`. "best" minimises
            the bound for the given input, in about ten solves.
        solver, solver_tol
            As in `gramian`.

        Returns
        -------
        float
            The bound. If it overflows it is inf, with a warning.

        Raises
        ------
        NotStableError
            If either system has no Gramian.

        Examples
        --------
        >>> plant = sb.models.stochastic_heat(20)
        >>> rom = plant.reduce_os(25)
        >>> print(f"{plant.error_bound(rom):.3e}")
        5.461e-03
        >>> t = np.linspace(0, 1, 257)
        >>> print(f"{plant.error_bound(rom, t, np.exp(-t / 2) * np.sin(10 * t)):.3e}")
        3.024e-03
        """
        rom = self._as_rom(rom)
        comparison = self._comparison(rom, of)
        if of == "output" and not self._has_same_feedthrough(rom):
            raise InputError("rom has another D, so no multiple of ‖u‖ bounds the output error.")
        built_gamma, built_horizon = built_with(comparison.projection or rom.projection)
        horizon = built_horizon if horizon is None else horizon
        signal = self._signal(timepts, inputs)
        return self._bound(comparison, signal, solver, solver_tol, gamma, horizon, built_gamma)

    def directional_bound(
        self,
        z: Any,
        timepts: Any = None,
        inputs: Any = None,
        *,
        gamma: Gamma = None,
        solver: str = "auto",
        solver_tol: float | None = None,
    ) -> float:
        """Return a guaranteed bound on sup E|⟨x, z⟩| from the zero state: √(zᵀPz)·‖u‖.

        A bilinear system's bound has the same further factors as in `error_bound`.

        Parameters
        ----------
        z : array_like
            A direction in the state space.
        timepts, inputs, gamma, solver, solver_tol
            As in `error_bound`.

        Examples
        --------
        >>> round(sb.StochasticLTI(-1, 1, N=1.4).directional_bound([1]), 6)
        5.0
        """
        direction = _checks.state("z", np.atleast_1d(_checks.array("z", z)), self.nstates)
        _checks.require_moderate("z", largest(direction))
        comparison = against_zero(direction[None], self._model)
        return self._bound(comparison, self._signal(timepts, inputs), solver, solver_tol, gamma)

    def error_decomposition(
        self,
        rom: Any,
        *,
        gamma: Gamma = None,
        solver: str = "auto",
        solver_tol: float | None = None,
    ) -> ErrorDecomposition:
        """Write the state error bound of a one-sided model in the eigenvalues it discards.

        Parameters
        ----------
        rom : system
            The result of this system's `reduce_os`, without horizon or initial states.
        gamma, solver, solver_tol
            As in `gramian`. γ is the one that built `rom`, and the terms add up to ℰ_γ².
            This takes the dense solver.

        Returns
        -------
        ErrorDecomposition

        Examples
        --------
        >>> plant = sb.models.stochastic_heat(5)
        >>> rom = plant.reduce_os(4)
        >>> parts = plant.error_decomposition(rom)
        >>> square = parts.discarded @ parts.W.diagonal()
        >>> bool(np.isclose(square, plant.error_bound(rom) ** 2))
        True
        """
        rom = self._as_rom(rom)
        descent = rom.projection and rom.projection._since(self._fingerprint)
        step = descent._steps[0] if descent and len(descent._steps) == 1 else None
        if step is None or step.method != "os" or step.horizon or step.initial_states:
            raise InputError(
                "rom must come straight from this system's reduce_os, without horizon or "
                "initial_states. error_bound takes any model."
            )
        require_dense_size(self.nstates, "error_decomposition", "error_bound has no such limit.")
        if _checks.choice("solver", solver, SOLVERS) == "lowrank":
            raise InputError("error_decomposition needs all eigenvalues: pass solver='dense'.")
        settings = self._settings("dense" if solver == "auto" else solver, solver_tol, gamma)
        if gamma is not None and settings.gamma != step.gamma:
            raise InputError(f"gamma must be the one that built rom, {step.gamma:g}: leave it out.")
        small = scaled_by(rom._model, step.gamma)
        return self._run(
            replace(settings, gamma=step.gamma), lambda it: decompose(it, small, step.V)
        )

    def _has_same_feedthrough(self, rom: System) -> bool:
        return largest(self.D - rom.D) <= 8 * EPS * largest(self.D)

    def _signal(self, timepts: Any, inputs: Any) -> Signal | None:
        if (timepts is None) != (inputs is None):
            raise InputError("timepts and inputs go together: pass both or neither.")
        return None if timepts is None else Signal(timepts, inputs, self.ninputs)

    def _bound(
        self,
        comparison: Comparison,
        signal: Signal | None,
        solver: str,
        solver_tol: float | None,
        gamma: Gamma,
        horizon: float | None = None,
        default_gamma: float = 1.0,
    ) -> float:
        word = gamma if isinstance(gamma, str) and gamma in ("auto", "best") else None
        settings = self._settings(solver, solver_tol, None if word else gamma, horizon)
        critical = self._critical(comparison.rom, settings) if word else 0.0
        if word == "auto":
            settings = replace(settings, gamma=safe_gamma(critical))
        elif word or gamma is None:
            usable = default_gamma > critical
            settings = replace(settings, gamma=default_gamma if usable else safe_gamma(critical))
        if signal is None:
            if word == "best":
                raise InputError("gamma='best' depends on the input: pass timepts and inputs.")
            return comparison.factor(self._solvers, settings)
        if settings.horizon and not is_within(signal, settings.horizon):
            raise InputError(
                f"timepts span {signal.duration:g}, but the bound holds only up to the horizon "
                f"{settings.horizon:g}. Pass a longer horizon."
            )
        norms = signal.norms
        growth = self._growth(comparison.rom, norms)

        @np.errstate(divide="ignore")
        def log_bound(gamma: float, solvers: Solvers | None = None) -> float:
            solvers = solvers or Solvers(self._model, True)  # those of a search are not kept
            factor = comparison.factor(solvers, replace(settings, gamma=gamma))
            if not (factor and norms.any()):
                return -np.inf
            return np.log(factor) + np.log(norm(norms)) + gamma**2 * growth / 2

        if word != "best":
            return _exponential(log_bound(settings.gamma, self._solvers), "Pass gamma='best'.")
        edge = None if settings.horizon else critical
        least = least_log_bound(log_bound, edge, growth, settings.gamma)
        if least > settings.gamma**2 * growth / 2 - _LOG_MAX:  # so the default γ could be better
            with suppress(*([StochbilinError] if least < np.inf else [])):
                least = min(least, log_bound(settings.gamma, self._solvers))
        return _exponential(least, "No gamma prevents that: the input is too large or too long.")


def built_with(projection: Projection | None) -> tuple[float, float | None]:
    """Return the largest γ and the shortest horizon among the reductions of a chain."""
    chain = projection._steps if projection else ()
    steps = [step for step in chain if step.method != "realization"] or list(chain)
    gamma = max((step.gamma for step in steps), default=1.0)
    return gamma, min((step.horizon for step in steps if step.horizon), default=None)


def is_within(signal: Signal, horizon: float) -> bool:
    return signal.duration <= horizon + signal.rounding


def _exponential(log_bound: float, advice: str) -> float:
    if log_bound < _LOG_MAX:
        return float(np.exp(log_bound))
    warn(f"The bound overflows, because of its factor exp(½γ²‖u⁰‖²). {advice}", RuntimeWarning)
    return np.inf


def _require_equal_count(word: str, found: int, wanted: int) -> None:
    if found != wanted:
        raise InputError(f"rom has {counted(found, word)}, but this system has {wanted}.")
