"""The bound for a bilinear system that starts from zero (Proposition 5.1 of the paper).

    sup ‖y − ŷ‖ ≤ γℰ_γ · exp(½γ²‖u⁰‖²) · ‖u‖

ℰ_γ is ℰ for the stochastic systems (A, B/γ, Nᵢ/γ), and u⁰ holds the inputs whose Nᵢ is not zero.
"""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace

import numpy as np
from scipy.optimize import minimize_scalar

from .._analyses.solver import Solver, deciding_gamma, safe_gamma
from .._equations.matrices import Array, is_zero, norm
from .._equations.model import Model
from .._errors import InputError, StochbilinError, warn
from .._signals.signal import Signal
from .error_factor import Comparison, error_factor

_LOG_MAX = float(np.log(np.finfo(float).max))


def exponential_bound(
    solver: Solver, comparison: Comparison, signal: Signal | None, gamma: float | str | None
) -> float:
    """Return the bound; without an input, γℰ_γ. `gamma` may be "auto" or "best"."""
    critical, known = 0.0, comparison.gamma if gamma is None else gamma
    if isinstance(known, str):
        critical = max(deciding_gamma(solver), deciding_gamma(solver.plain().of(comparison.rom)))
        known = safe_gamma(critical)
        # The Gramians for the γ that built the model are at hand.
        if abs(comparison.gamma / known - 1) < 1e-3 or (
            gamma == "best" and comparison.gamma > critical
        ):
            known = comparison.gamma
    solver = replace(solver, gamma=known)
    if signal is None:
        if gamma == "best":
            raise InputError("gamma='best' depends on the input: pass timepts and inputs.")
        return error_factor(solver, comparison)
    norms = signal.norms
    with np.errstate(over="ignore"):
        energy = float(np.sum(norms[multiplying_inputs(solver.model, comparison.rom)] ** 2))

    def log_bound(solver: Solver) -> float:
        if not ((factor := error_factor(solver, comparison)) and norms.any()):
            return -np.inf
        return np.log(factor) + np.log(norm(norms)) + solver.gamma**2 * energy / 2

    def trial(gamma: float) -> float:
        return log_bound(replace(solver.of(solver.model), gamma=gamma))  # these are not kept

    if gamma != "best":
        return _exponential(log_bound(solver))
    least = _least(trial, None if solver.horizon else critical, energy, known)
    if least > known**2 * energy / 2 - _LOG_MAX:  # so the default γ could be better
        with suppress(*([StochbilinError] if least < np.inf else [])):
            least = min(least, log_bound(solver))
    return _exponential(least)


def multiplying_inputs(model: Model, rom: Model) -> Array:
    """Return the inputs of u⁰."""
    pairs = zip(model.dynamics.N, rom.dynamics.padded(len(model.dynamics.N)).N, strict=True)
    return np.flatnonzero([not (is_zero(N) and is_zero(M)) for N, M in pairs])


def _exponential(log_bound: float) -> float:
    return float(np.exp(log_bound)) if log_bound < _LOG_MAX else np.inf


def with_warning(bound: float, gamma: object) -> float:
    if bound == np.inf:
        advice = (
            "No gamma prevents that: the input is too large or too long."
            if gamma == "best"
            else "Pass gamma='best'."
        )
        warn(
            f"The bound overflows, because of its factor exp(½γ²‖u⁰‖²). {advice} For steps and "
            "long inputs, error_envelope gives a far smaller bound on a model's error.",
            RuntimeWarning,
        )
    return bound


def _least(
    log_bound: Callable[[float], float], critical: float | None, energy: float, known: float
) -> float:
    """Minimise log(γℰ_γ) + ½γ²·energy over γ, or return inf if every solve fails.

    γℰ_γ falls as γ grows, near the critical γ like (γ² − critical²)^(−1/2), which puts the optimum
    at (γ² − critical²)·energy ≲ 1. On a finite horizon (`critical` None) it can fall faster.
    `known` is a γ of the right order of magnitude.
    """
    if energy == np.inf:
        return np.inf
    edge = critical or 0.0
    energy = max(energy, 1e-12 / max(edge, known) ** 2)
    failed = 1e30

    def objective(position: float) -> float:
        try:
            value = log_bound(float(np.sqrt(edge**2 + np.exp(position) / energy)))
        except StochbilinError:  # near the critical γ, or where a horizon's Gramian overflows
            value = np.inf
        return max(value, -failed) if value < failed else failed * (1 - position / 100)

    span = np.log([1e-3, 1e3 if critical is None else 30])  # of (γ² − critical²)·energy
    least = minimize_scalar(objective, bounds=span, options={"xatol": 0.15}).fun  # it is flat
    return float(least) if least < failed / 2 else np.inf
