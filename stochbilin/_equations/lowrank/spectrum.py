"""The abscissa and the coupling of a large system.

Projection finds an eigenvalue. A test of stability then shows that none lies much further right.
Where the spectrum clusters and the projection does not settle, such tests give a bracket.
"""

from bisect import bisect_left
from collections.abc import Callable, Iterable
from contextlib import suppress
from dataclasses import dataclass, replace
from itertools import count

import numpy as np

from ..._errors import ConvergenceError, warn
from ..._machine import progress_bar
from ..dense import stability as dense_stability
from ..dense.schur import SchurForm
from ..dense.stability import ZERO_RATE, drift_error
from ..matrices import Array, is_symmetric
from ..model import Dynamics
from .certificates import decays_beside, energy_twin, is_structure, most_normal
from .coupling import coupling_bound
from .marginal import deflated
from .perron import Ritz, ritz_values
from .verdict import SMALL, Stability

_ACCURACY = 1e-4  # relative; a value that is less sure comes with a warning
_MARGIN = 0.01  # relative; no eigenvalue lies further right of a value that comes without one
_BASIS = 700  # vectors


@dataclass(frozen=True)
class Bracket:
    low: float
    high: float
    value: float
    error: float  # an estimate, relative

    def mapped(self, function: Callable[[float], float]) -> "Bracket":
        return Bracket(function(self.low), function(self.high), function(self.value), self.error)


def abscissa(stability: Stability) -> float:
    given, stability = stability, stability.simplest
    if (dynamics := stability.dynamics).n <= SMALL:
        return dense_stability.abscissa(SchurForm.of(dynamics))
    rounding = 2 * ZERO_RATE * stability.resolvents.fastest
    if not stability.hurwitz and (found := deflated(stability, np.zeros((dynamics.n, 0)))):
        rate = dense_stability.abscissa(SchurForm.of(found.modes))
        rate = 0.0 if abs(rate) <= rounding else rate
        with suppress(ConvergenceError):
            if found.stability.shifted(rate).fault is None:
                return rate
    shifts = (8.0**power * (1e4 * rounding or 1) for power in count())
    shift = 0.0 if stability.hurwitz else next(it for it in shifts if stability.shifted(it).hurwitz)
    slowest, mode = stability.shifted(2 * shift).resolvents.slow_mode
    if stability is not given and not all(map(is_symmetric, dynamics.N)):
        stability = Stability(most_normal(given.dynamics, mode[:, 0]))
    least = max(1e-3 * slowest, 1e4 * rounding)  # a smaller rate counts as this
    rates = np.geomspace(least, 100 * stability.resolvents.fastest + least, 30000)
    stability = _in_energy(stability, np.r_[-rates[::-1], rates], Dynamics.shifted, np.negative)
    values = ritz_values(stability.shifted(2 * shift).resolvents, False, _BASIS)
    values = (replace(it, value=it.value + 2 * shift) for it in values)
    rate = _reported("The abscissa", _bracket(stability, values, False, least), least)
    return rate if abs(rate) > rounding else 0.0


def critical_gamma(stability: Stability) -> float:
    return _reported("The critical γ", _coupling(stability, _MARGIN).mapped(np.sqrt), 1e-50)


def coupling_limit(stability: Stability) -> float:
    """Return the coupling, or a bound on it where that takes long."""
    simplest, powers = stability.simplest, np.append(4.0 ** np.arange(-40, 60), np.inf)
    if stability.hurwitz and not stability.is_quickly_exact:
        bound = coupling_bound(simplest.resolvents) if simplest.dynamics.symmetric else np.inf
        if simplest.weakened(np.inf).is_evident:
            first = bisect_left(powers, True, key=lambda it: simplest.weakened(it).is_evident)
            bound = min(bound, powers[first])
        if bound < np.inf:
            stability.knows(bound)
            return float(bound)
    if (high := _coupling(stability, 1.0).high) == np.inf:
        raise ConvergenceError("No γ was shown to be large enough. Pass a number for gamma.")
    return high


def _coupling(stability: Stability, margin: float) -> Bracket:
    if stability.dynamics.n and not stability.hurwitz:
        raise drift_error(None)
    if stability.is_quickly_exact:
        exact = stability.exact_coupling
        return Bracket(exact, exact, exact, 0)
    factors = np.geomspace(1e12, 1e-12, 30000)
    simplest = _in_energy(stability.simplest, factors, Dynamics.noise_scaled, np.reciprocal)
    values = ritz_values(simplest.resolvents, True, _BASIS if margin < 1 else 100)
    found = _bracket(simplest, values, True, 1e-100, margin)
    stability.knows(found.high)
    return found


def _in_energy(
    stability: Stability,
    amounts: Array,
    eased: Callable[[Dynamics, float], Dynamics],
    inverse: Callable[[float], float],
) -> Stability:
    """Return a vibrating structure in the inner product of the energy that decays best.

    Its projections are then stable wherever that energy decays, and show no false modes there.
    The system is eased by the least of the `amounts` that will do, and then by its inverse.
    """
    if stability.confinement or not is_structure(dynamics := stability.dynamics):
        return stability
    first = bisect_left(amounts, True, key=lambda it: bool(energy_twin(eased(dynamics, it))))
    if first == len(amounts) or not (twin := energy_twin(eased(dynamics, amounts[first]))):
        return stability
    return replace(stability, dynamics=eased(twin, inverse(amounts[first])))


def _settled(values: Iterable[Ritz], least: float) -> tuple[Ritz, float]:
    """Return the value at which the projection comes to rest, and its relative error."""
    seen, residuals, best = [np.inf] * 2, [np.inf] * 6, None
    with suppress(np.linalg.LinAlgError):
        for ritz in values:
            seen, residuals = [*seen, ritz.value], [*residuals, ritz.residual]
            scale = max(abs(ritz.value), least)
            error = max(ritz.residual / 30, max(seen[-3:]) - min(seen[-3:])) / scale
            if abs(seen[-1] - seen[-2]) > max(1e3 * max(residuals[-2:]), _MARGIN * scale):
                raise ConvergenceError(
                    "The eigenvalue that decides stability is too ill-conditioned to be found by "
                    "projection, as it is where convection outruns the mesh. is_mean_square_stable "
                    "does not need it."
                )
            best = best if best and best[1] < error else (ritz, error)
            # The more a digit costs, the fewer are asked for.
            if error < min(1e-9 * (1 + ritz.size / 40) ** 4, 0.3 * _ACCURACY):
                break
            if error < _MARGIN / 10 and min(residuals[-6:]) > min(residuals[:-6]) / 2:
                break
    if best is None or not best[1] < 1:
        raise ConvergenceError("No leading mode was found. Up to 5000 states, pass solver='dense'.")
    return best


def _bracket(
    stability: Stability,
    values: Iterable[Ritz],
    of_coupling: bool,
    least: float,
    margin: float = _MARGIN,
) -> Bracket:
    """Bracket the shift, or the divisor of the coupling, above which the system is stable."""
    ritz, error = _settled(values, least)
    scale, rate = max(abs(ritz.value), least), abs(ritz.value)
    if of_coupling:
        rate = stability.resolvents.slow_mode[0]

    def verdict(t: float, thorough: bool) -> bool | None:
        system = stability.weakened(t) if of_coupling else stability.shifted(t)
        if system.is_evident:
            return True
        if not system.confinement and decays_beside(
            system.dynamics, ritz.source(t, of_coupling), rate
        ):
            return True
        with suppress(ConvergenceError):
            return replace(system, patience=_BASIS).fault is None if thorough else None
        return None

    low = ritz.value - (error * scale if error < _ACCURACY else max(error * scale, ritz.residual))
    low = max(low, 0.0) if of_coupling else low
    # Widen, then halve. A thorough test that cannot decide takes long, so there is only one such.
    high, below, step, thorough = np.inf, ritz.value, margin * scale, True
    for _ in progress_bar(None, iterable=range(80), desc="Bracket", total=np.inf, unit=" tests"):
        t = below + step if high == np.inf else (below + high) / 2
        trying = thorough and high - low > 2 * margin * max(abs(low), least)
        if stable := verdict(t, trying):
            high = t
        else:
            below, step, low = t, 4 * step, low if stable is None else t
            thorough &= not (trying and stable is None)
        settled = error < _ACCURACY and low < ritz.value and high <= ritz.value + margin * scale
        if settled or high - below < margin / 10 * max(abs(below), least):
            break
    if low > ritz.value:  # the projection has missed the leading mode
        return Bracket(low, high, (low + high) / 2, (high - low) / 2 / max(abs(low), least))
    return Bracket(low, high, ritz.value, min(error, (high - low) / scale))


def _reported(name: str, found: Bracket, least: float) -> float:
    if not found.error <= _MARGIN:  # then the lower end is in doubt too
        raise ConvergenceError(
            f"{name} is at most {found.high:.6g}, but the low-rank solver cannot find it to 1 %. "
            "Up to 5000 states, pass solver='dense'."
        )
    if found.error > _ACCURACY or found.high > found.value + _MARGIN * max(abs(found.value), least):
        warn(
            f"{name} lies between {found.low:.6g} and {found.high:.6g}. The spectrum clusters "
            f"there, so {found.value:.6g} is only an estimate. Up to 5000 states, solver='dense' "
            "is exact."
        )
    return float(found.value)
