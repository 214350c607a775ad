"""Choices of γ for bilinear systems."""

from collections.abc import Callable

import numpy as np
from scipy.optimize import minimize_scalar

from .._errors import StochbilinError

_SAFE_MARGIN = 1.5  # times the critical γ: a coupling of 0.44
_SEARCH = (1e-3, 30.0)  # the range of (γ² − critical²)·‖u⁰‖²
_WIDE_SEARCH = (1e-3, 1e3)
_SEARCH_TOL = 0.15  # in the logarithm of that, where the bound is flat


def safe_gamma(critical: float) -> float:
    return max(1.0, _SAFE_MARGIN * critical)


def least_log_bound(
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

    span = np.log(_WIDE_SEARCH if critical is None else _SEARCH)
    least = minimize_scalar(objective, bounds=span, options={"xatol": _SEARCH_TOL}).fun
    return float(least) if least < failed / 2 else np.inf
