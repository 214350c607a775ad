"""The mean and the covariance of a system that oscillates and is not stiff, by explicit steps.

Such a system needs short steps anyway, and an explicit one takes only products with A and the Nᵢ.
The steps are fixed, and shortened until two runs agree, so no tolerance depends on the units.
"""

from collections.abc import Callable
from functools import partial
from itertools import pairwise

import numpy as np
import scipy.sparse as sp
from scipy.integrate import DOP853

from .._equations.dense.schur import SchurForm
from .._equations.matrices import Array, Matrix, dense
from .._machine import progress_bar
from .._signals.pieces import pieces_of
from .._signals.signal import Signal
from .accuracy import relative
from .deviation import peak_variances
from .forces import Forces
from .run import Run

_STEPS_A_RADIAN = 10  # beyond this the implicit methods are quicker
_RUNS = 4

Slope = Callable[[Array, Array], Array]  # from u and the vector [μ; S] to its derivative


@np.errstate(all="ignore")
def explicit_moments(
    run: Run, signal: Signal, form: SchurForm, rtol: float, floor: float
) -> tuple[Array, Array] | None:
    """Return the outputs' means and variances in rows, or None if the method does not suit."""
    poles = np.linalg.eigvals(form.T) if form.T.ndim == 2 else form.T
    # How far the most persistent mode turns, until it has decayed by e⁷ or the run ends.
    radians = np.max(abs(poles.imag) * np.fmin(7 / np.maximum(-poles.real, 0), signal.duration))
    if radians < 2 * np.pi:
        return None
    corners = pieces_of(signal).mesh.nodes if signal.is_function else signal.time[signal.corners()]
    counts = np.ceil(np.diff(corners) * abs(poles).max() / 1.3)  # S turns twice as fast as μ
    if counts.sum() > _STEPS_A_RADIAN * radians:
        return None
    slope, before = _slope(run), None
    for _ in range(_RUNS):
        found = _integrated(slope, run, signal, corners, counts)
        if before is not None:
            pairs = zip(found, before, strict=True)
            # Steps of 2/3 the length leave a twenty-fifth of the error.
            if all(relative(x - y, peak_variances(x, floor)) <= 5 * rtol for x, y in pairs):
                return found
        before, counts = found, np.ceil(1.5 * counts)
    return None


def _slope(run: Run) -> Slope:
    model, n = run.model.explicit(), run.model.n
    A, *noises = map(_quickest, (model.dynamics.A, *model.dynamics.N))
    B, forces = dense(model.B), Forces.of(model, np.arange(n))
    varying, additive = [*map(_quickest, forces.varying)], dense(forces.constant)
    constant = additive @ additive.T

    def slope(u: Array, y: Array) -> Array:
        mean, S = y[:n], y[n:].reshape(n, n)
        F = np.array([M @ forces.arguments(mean, u) for M in varying])
        half = sum((N @ (N @ S).T for N in noises), np.dot(F.T.copy(), F) + constant) / 2 + A @ S
        return np.concatenate([A @ mean + B @ u, (half + half.T).ravel()])

    return slope


def _quickest(M: Matrix) -> Matrix:
    M = dense(M)
    return sp.csr_array(M) if len(M) > 50 and np.count_nonzero(M) < M.size / 20 else M


def _integrated(
    slope: Slope, run: Run, signal: Signal, corners: Array, counts: Array
) -> tuple[Array, Array]:
    """Take so many equal steps from each corner of the input to the next."""
    n, time, C = run.model.n, signal.time, dense(run.model.output)
    y, means = np.append(run.start, np.zeros(n * n)), np.full((len(time), n), np.nan)
    means[0], variances, slot = run.start, np.zeros((len(time), len(C))), 1
    with progress_bar(None, desc="Moments", total=int(counts.sum()), unit=" steps") as bar:
        for (start, end), count in zip(pairwise(corners), counts, strict=True):
            if not np.isfinite(y).all():
                break
            step = min((end - start) / count * (1 + 1e-9), end - start)
            inside = np.nextafter([start, end], [end, start])  # the input may jump at either end
            derivative = partial(_within, slope, signal, *inside)
            stepper = DOP853(derivative, start, y, end, step, atol=np.inf, first_step=step)
            while stepper.status == "running":
                stepper.step()
                last = np.searchsorted(time, stepper.t, "right")
                within = stepper.dense_output() if np.any(time[slot:last] < stepper.t) else None
                for k in range(slot, last):
                    z = stepper.y if within is None else within(time[k])
                    means[k], variances[k] = z[:n], np.vecdot(C @ z[n:].reshape(n, n), C)
                slot = last
                bar.update()
            y = stepper.y if stepper.status == "finished" else np.nan * y
    return run.model.observed(means.T, signal.samples).T, variances


def _within(slope: Slope, signal: Signal, low: float, high: float, t: float, y: Array) -> Array:
    return slope(signal(min(max(t, low), high)), y)
