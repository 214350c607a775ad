"""The mean of a linear system, E μ' = A μ + B u, free of any Monte Carlo scheme's error.

Up to a size it comes from matrix exponentials, which are exact whatever the stiffness, frequency
and grid. A larger sparse system takes an adaptive integrator.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from .._equations.dense.schur import DENSE_LIMIT
from .._equations.factorization import factorize
from .._equations.matrices import EPS, Array, dense, largest, times
from .._equations.units import balancing_scale
from .._errors import ConvergenceError
from .._machine import require_memory
from .._signals.pieces import Pieces
from .._signals.signal import Signal
from . import esdirk
from .accuracy import OVERFLOW
from .job import is_sparse
from .run import Run
from .sizes import state_norms

_EXPONENTIAL_SIZE = 1200  # states, for a sparse system
_BATCH = 4096  # states propagated at a time
_TIGHTEST = 1e-12  # the integrator's tolerance for a step

Gap = Callable[[Array, Array, Array], float]  # between two versions of the outputs, with rounding


@dataclass(frozen=True, eq=False)
class Response:
    outputs: Array  # a row for each of the signal's times
    rounding: Array  # generously, for each output; its terms may cancel
    states: Callable[[Array], Array]  # those that were asked for, in a row for each of any times
    knots: Array  # between which the input is smooth
    step: float  # the longest
    error: float


@np.errstate(over="ignore", invalid="ignore")
def response(
    run: Run, signal: Signal, pieces: Pieces, states: Array, gap: Gap, tolerance: float
) -> Response:
    """Return the response. An integrator's outputs are within `tolerance` in the measure `gap`."""
    n = run.model.n
    if n <= (_EXPONENTIAL_SIZE if is_sparse(run.model.dynamics) else DENSE_LIMIT):
        result = _by_exponentials(run, signal, pieces, states)
    else:
        result = _by_integration(run, signal, pieces, states, gap, tolerance)
    if not np.isfinite(result.outputs).all():
        raise ConvergenceError(OVERFLOW)
    return result


def _rounding(run: Run, peak: Array) -> Array:
    return 1e-11 * (abs(run.model.output) @ peak)


class _Flow:
    """Applies exp(Mt) for any t, as a product of its values at powers of two and a Taylor series.

    `rate` is the norm of M apart from a nilpotent part of the index `nilpotent`. Vectors are rows.
    """

    def __init__(self, M: Array, rate: float, nilpotent: int, longest: float) -> None:
        self._MT, self._terms = M.T.copy(), 10 + nilpotent
        lowest = -int(np.ceil(np.log2(max(8 * rate, 2**10))))
        # exp(Mt) − I is kept in place of exp(Mt), so that slow modes do not drown in the identity.
        change = self._taylor_change(np.eye(len(M)), 2.0**lowest)
        self._changes = {}
        for power in range(lowest, int(np.floor(np.log2(longest))) + 1):
            self._changes[2.0**power] = change
            if not largest(change) < 1e100:  # a mode that grows so much may not be excited
                break
            change = 2 * change + change @ change

    def _taylor_change(self, X: Array, t: Array | float) -> Array:
        total = X
        for k in range(self._terms, 1, -1):
            total = X + total @ self._MT * (t / k)
        return total @ self._MT * t

    def common(self, X: Array, t: float) -> Array:
        """Take all rows through the time t."""
        for length, change in reversed(self._changes.items()):
            while t >= length:
                X, t = X + X @ change, t - length
        return X + self._taylor_change(X, t) if t else X

    def each(self, X: Array, rows: Array, t: Array) -> Array:
        """Take X[rows[k]] through t[k]. Times with the same leading digits share their products."""
        for length, change in reversed(self._changes.items()):
            while (chosen := t >= length).any():
                kinds, rows = np.unique(2 * rows + chosen, return_inverse=True)
                X, moving, t = X[kinds // 2], kinds % 2 == 1, t - chosen * length
                X[moving] += X[moving] @ change
        X, left = X[rows], t > 0
        X[left] += self._taylor_change(X[left], t[left, None])
        return X


def _by_exponentials(run: Run, signal: Signal, pieces: Pieces, states: Array) -> Response:
    """The coefficients of the input's polynomial join the state, which leaves no input."""
    mesh, n, dynamics = pieces.mesh, run.model.n, run.model.dynamics
    count, powers, inputs = pieces.coefficients.shape
    size = n + powers * inputs
    require_memory(2.0 * size * count, "The mean at all times", "Pass fewer timepts.")
    unit = float(np.quantile(mesh.steps, 0.9, method="higher"))  # of time
    M = np.zeros((size, size))
    M[:n, :n], M[:n, n : n + inputs] = (
        unit * dynamics.solve_mass(X) for X in (dynamics.A, run.model.B)
    )
    M[n:, n:] = np.kron(np.diag(np.arange(1.0, powers), 1), np.eye(inputs))
    scale = balancing_scale(dynamics)
    rate = (abs(M[:n, :n]) @ scale / scale).max(initial=0)
    lengths = mesh.steps / unit
    flow = _Flow(M, rate, powers, 2 * lengths.max())

    joined = np.zeros((count + 1, size))
    stretched = pieces.coefficients / lengths[:, None, None] ** np.arange(powers)[:, None]
    joined[0, :n], joined[:-1, n:] = run.start, stretched.reshape(count, powers * inputs)
    distinct, repeats = np.unique(lengths, return_counts=True)
    maps = {
        length: flow.common(np.eye(size), length)[:, :n].copy()
        for length in distinct[repeats > size / 8].tolist()
    }
    maps = {length: M for length, M in maps.items() if np.isfinite(M).all()}
    for k, length in enumerate(lengths.tolist()):
        if length in maps:
            joined[k + 1, :n] = joined[k].dot(maps[length])
        else:
            joined[k + 1, :n] = flow.common(joined[k], length)[:n]

    def at(when: Array) -> Array:
        steps = mesh.containing(when)
        passed = (when - mesh.nodes[steps]) / unit
        # A time that is a short binary fraction but for rounding takes few products.
        short = np.round(passed * 2**20) / 2**20
        passed = np.where(abs(short - passed) * unit <= 4 * EPS * abs(when), short, passed)
        result = np.empty((len(when), len(states)))
        for first in range(0, len(when), _BATCH):
            part = slice(first, first + _BATCH)
            result[part] = flow.each(joined, steps[part], passed[part])[:, states]
        return result

    outputs = run.model.observed(joined[mesh.positions, :n].T, signal.samples).T
    rounding = _rounding(run, abs(joined[:, :n]).max(axis=0))
    return Response(outputs, rounding, at, mesh.nodes, float(mesh.steps.max()), pieces.error)


def _by_integration(
    run: Run, signal: Signal, pieces: Pieces, states: Array, gap: Gap, tolerance: float
) -> Response:
    """Errors of single steps add up, so the outputs of two runs must agree."""
    dynamics, B, mesh = run.model.dynamics, dense(run.model.B), pieces.mesh
    sizes, peak = state_norms(run, signal), abs(run.start)
    factors = lru_cache(maxsize=8)(lambda step: factorize(dynamics.mass - step * dynamics.A))

    def stage(t: float, step: float, known: Array) -> Array:
        source = times(dynamics.E, known) + step * (B @ signal(min(t, signal.time[-1])))
        return factors(float(f"{step:.12e}")).solve(source)

    def integrated(rtol: float) -> tuple[Array, list[tuple[float, Array, Array]]]:
        slope = dynamics.solve_mass(dynamics.A @ run.start + B @ signal.samples[:, 0])
        outputs, points = [], []
        for t, x, derivative, slot in esdirk.steps(stage, run.start, slope, mesh, sizes, rtol):
            points.append((t, x[states], derivative[states]))
            if slot >= 0:
                np.maximum(peak, abs(x), out=peak)
                outputs.append(run.model.observed(x, signal.samples[:, slot]))
            if len(points) % 64 == 0:
                what = "The mean of the states that N acts on"
                require_memory(4.0 * len(points) * len(states), what, "Simulate a shorter time.")
        return np.array(outputs), points

    rtol, error = min(8 * tolerance, 1e-3), np.inf
    outputs, points = integrated(rtol)
    while error > tolerance and rtol > _TIGHTEST:
        rtol /= 16  # which halves the steps, and leaves a sixteenth of the error or so
        previous, (outputs, points) = outputs, integrated(rtol)
        error = gap(previous, outputs, _rounding(run, peak)) / 4
    known, values, slopes = map(np.array, zip(*points, strict=True))

    def at(when: Array) -> Array:
        """Interpolate by Hermite's cubics."""
        k = np.clip(np.searchsorted(known, when, "right") - 1, 0, len(known) - 2)
        length = (known[k + 1] - known[k])[:, None]
        s = (when - known[k])[:, None] / np.where(length > 0, length, 1)
        rise = values[k + 1] - values[k]
        bend = (1 - s) * (length * slopes[k] - rise) + s * (rise - length * slopes[k + 1])
        return values[k] + s * (rise + (1 - s) * bend)

    longest = float(np.diff(known).max())
    return Response(outputs, _rounding(run, peak), at, mesh.nodes, longest, error + pieces.error)
