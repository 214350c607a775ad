"""Default frequencies and times. They follow the poles, so they hold in any units."""

import numpy as np
import scipy.linalg as la

from .._equations.matrices import EPS, Array, Matrix, norm, times
from .._equations.model import Dynamics
from .modes import WHOLE_SIZE, Sketch, sketch, zeros
from .transfer import Transfer

_DECAY = np.log(1000)  # a mode is followed until it has changed by this factor,
_CYCLES = 50  # or for this many periods


def frequencies(transfer: Transfer, count: int | None = None) -> Array:
    """Return whole decades around the poles and zeros, and unless `count` is given, sharp peaks."""
    model, modes = transfer.model, transfer.sketch
    corners, small = modes.poles[modes.moving & modes.converged], model.n <= WHOLE_SIZE
    if small and max(model.D.shape) <= 10:  # a model with many channels rarely has zeros
        found = zeros(model)
        ratios = abs(found) / modes.slowest, abs(found) / (modes.fastest or 1.0)
        corners = np.append(corners, found[(ratios[0] > 1e-6) & (ratios[1] < 1e6)])
    decades = np.log10([modes.slowest, max(modes.slowest, modes.fastest), *abs(corners)])
    low, high = np.rint(decades.min() - 1), np.rint(decades.max() + 1)
    if count is not None:
        return np.logspace(low, high, count)
    damping = abs(corners.real) / abs(corners)
    sharp = corners[(corners.imag > 0) & (damping < 0.05)]
    # An undamped mode has no peak to hit, so its frequency is just missed.
    peaks = sharp.imag * np.where(abs(sharp.real) < EPS**0.5 * sharp.imag, 1 + 1e-7, 1)
    return np.union1d(np.logspace(low, high, 1000 if small else int(20 * (high - low)) + 1), peaks)


def duration(dynamics: Dynamics, start: Array, C: Matrix | None, step: bool) -> tuple[float, float]:
    """Return how long the output's transient lasts, and the shortest period in it.

    The transient is the free response from the columns of `start`, or for a step its integral.
    """
    modes = sketch(dynamics, start)
    usable = modes.moving & (modes.converged if (modes.moving & modes.converged).any() else True)
    if not usable.any():
        return 10.0, np.inf  # integrators and gains look alike at every scale
    poles, excited = modes.poles[usable], abs(modes.inverse[usable] @ modes.start)
    seen = abs(times(C, modes.basis) @ modes.vectors[:, usable]) / (abs(poles) if step else 1)
    shares = np.max([_shares(seen * column) for column in excited.T], axis=0)
    cancelling = excited.max() > 100 * norm(modes.start) or not modes.converged[usable].any()
    shown = poles if cancelling or not shares.any() else poles[shares > 0.1]
    length = 1 / np.maximum(abs(shown.real) / _DECAY, abs(shown.imag) / (2 * np.pi * _CYCLES)).min()
    growing = (poles.real > modes.rounding[usable]) & (shares > EPS) & modes.converged[usable]
    if growing.any():
        length = min(length, _DECAY / poles.real[growing].max())
    elif cancelling and np.all(modes.poles.real < -modes.rounding):
        length = _until_decayed(modes, length)
    fastest = abs(shown.imag).max()
    return float(length), 2 * np.pi / fastest if fastest else np.inf


def time_grid(length: float, period: float, rows: int) -> Array:
    """Return 25 times in a period, within limits that keep a result of so many rows small."""
    count = min(25 * length / period, 5000, 1e7 / max(rows, 1))
    return np.linspace(0, length, max(int(count), 200) + 1)


def _shares(sizes: Array) -> Array:
    """Return each mode's largest part in any output that is not all but silent."""
    peaks = sizes.max(axis=1, initial=0)
    heard = peaks > EPS * peaks.max(initial=0)
    return (sizes[heard] / peaks[heard, None]).max(axis=0, initial=0)


def _until_decayed(modes: Sketch, length: float) -> float:
    """Where modes cancel, as in transport, the state outlasts what its poles suggest."""
    flow, x = la.expm(modes.A * (length / 4)), modes.start
    quarters = 0
    while quarters < 4 or (norm(x) > norm(modes.start) / 1000 and quarters < 1000):
        x, quarters = flow @ x, quarters + 1
    return length * quarters / 4
