"""What follows from the course of one channel's gain: the bandwidth and the Nyquist curve."""

from collections.abc import Callable

import numpy as np
from scipy.optimize import brentq

from .._equations.matrices import Array, dense
from .._errors import warn
from .grids import frequencies
from .transfer import Transfer

_MOST_POINTS = 20_000
_MORE_DECADES = 30  # by which a range may grow until the gain has fallen off

Curve = Callable[[Array], Array]


def bandwidth(transfer: Transfer, drop: float) -> float:
    """Return the first frequency at which the gain is `drop` times the static one."""

    def gain(omega: Array) -> Array:
        return transfer(1j * omega)[0, 0]

    omega = np.zeros(1)
    values = gain(omega)
    level = drop * abs(values[0])
    if not 0 < level < np.inf:
        return np.nan if level else np.inf
    grid = frequencies(transfer)
    grid = np.append(grid, grid[-1] * np.logspace(1, _MORE_DECADES, _MORE_DECADES))
    for part in np.array_split(grid, len(grid) // 20):
        omega, values = np.append(omega[-1], part), np.append(values[-1], gain(part))
        last = np.append(np.flatnonzero(abs(values) < level), len(part))[0]
        omega, values = _refined(gain, omega[: last + 1], values[: last + 1])
        if (below := np.flatnonzero(abs(values) < level)).size:
            low, high = omega[below[0] - 1 : below[0] + 1]
            return brentq(
                lambda w: abs(gain(np.array([w]))[0]) - level, low, high, xtol=1e-13 * high
            )
    return np.inf


def nyquist_curve(transfer: Transfer) -> tuple[Array, Array]:
    """Return the upper half of the contour, and the gains. It passes right of poles on the axis."""
    modes, omega = transfer.sketch, frequencies(transfer)
    shift = 1e-6 * modes.slowest if np.any(abs(modes.poles.real) <= modes.rounding) else 0.0
    if shift:
        shift = max(shift, 10 * modes.rounding[abs(modes.poles.real) <= modes.rounding].max())
    omega = np.union1d([0, *np.geomspace((shift or omega[0]) / 10, omega[0], 50)], omega)

    def distance(omega: Array) -> Array:
        return 1 + transfer(shift + 1j * omega)[0, 0]

    values, end = distance(omega), 1 + dense(transfer.model.D)[0, 0]
    for _ in range(_MORE_DECADES):
        if abs(values[-1] - end) <= (abs(end) or 1) / 100:
            break
        more = omega[-1] * np.logspace(0.05, 1, 20)
        omega, values = np.append(omega, more), np.append(values, distance(more))
    omega, values = _refined(distance, omega, values)
    return shift + 1j * omega, values - 1


def encirclements(values: Array) -> int:
    """Return how often the gains on the upper half, and their mirror image, circle −1 clockwise."""
    phase = np.unwrap(np.angle(1 + values))
    return round((phase[0] - phase[-1]) / np.pi)


def _refined(curve: Curve, omega: Array, values: Array) -> tuple[Array, Array]:
    """Halve the steps over which the phase turns fast: a notch or a loop may hide in them."""
    for _ in range(40):
        steps = np.flatnonzero(abs(np.angle(values[1:] * values[:-1].conj())) > 0.2)
        if not steps.size:
            break
        if len(omega) > _MOST_POINTS:
            warn(
                f"The phase still turns fast between some of {len(omega)} frequencies, so the "
                "result may miss a resonance. Reduce the system first."
            )
            break
        middles = (omega[steps] + omega[steps + 1]) / 2
        omega = np.insert(omega, steps + 1, middles)
        values = np.insert(values, steps + 1, curve(middles))
    return omega, values
