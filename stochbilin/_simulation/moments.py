"""First and second moments without samples: the choice of the method, and large systems.

The mean is the `response`. The covariance comes from `moment_basis`, or else from `moment_steps`.
A large system's deviation is first projected onto a subspace, which grows until the result settles.
"""

from dataclasses import replace

import numpy as np

from .._analyses.lowrank import SOURCE_LIMIT
from .._analyses.weighted import Weighted
from .._equations.dense.schur import SchurForm
from .._equations.matrices import Array, selection, stacked, times
from .._equations.model import Model
from .._equations.units import balancing_scale
from .._errors import ConvergenceError, NotLowRankError
from .._machine import blas_threads_for, require_memory
from .._signals.pieces import pieces_of
from .._signals.signal import Signal
from .accuracy import SMALL_OUTPUT, peaks, relative
from .deviation import Course, Deviation, course_of, remembered
from .moment_basis import projected_variances
from .moment_steps import stepped_moments
from .response import Response, response
from .run import Run
from .sizes import require_squarable, state_sizes

_FEW_STATES = 64  # up to which time steps are quick
_DENSE_LIMIT = 1000  # states, up to which the covariance is kept whole
_RTOL = 1e-6
_LARGE_RTOL = 1e-4


def exact_moments(run: Run, signal: Signal) -> tuple[Array, Array]:
    """Return the mean and standard deviation of the output."""
    require_memory(4.0 * run.outputs * len(signal.time), "The result", "Pass fewer timepts.")
    require_squarable(run, signal)
    n = run.model.n
    with blas_threads_for(n):
        means, variances = (_of_whole if n <= _DENSE_LIMIT else _of_large)(run, signal)
    return means.T, np.sqrt(np.maximum(variances.T, 0))


def _of_whole(run: Run, signal: Signal) -> tuple[Array, Array]:
    dynamics = run.model.dynamics
    form = SchurForm.of(dynamics)
    if dynamics.n > _FEW_STATES and dynamics.noisy:
        mean, course = _mean(run, signal, _RTOL)
        # Groups of states that do not drive one another both ways may be in any units.
        floor = 0.0 if dynamics.components.any() else SMALL_OUTPUT
        variances = _projected(
            run, Deviation.of(form.diagonalized, run.model.C), course, _RTOL, floor
        )
        if variances is not None and mean.error <= _RTOL:
            return mean.outputs, variances
    return stepped_moments(run, signal, Deviation.of(form, run.model.C))


def _of_large(run: Run, signal: Signal) -> tuple[Array, Array]:
    mean, course = _mean(run, signal, _LARGE_RTOL / 10)
    if not mean.error <= _LARGE_RTOL:
        raise ConvergenceError(
            f"The mean reached a relative error of {mean.error:.2g}, not {_LARGE_RTOL:g}. If "
            "inputs is a rough function, pass samples instead."
        )
    B = _typical_forces(run, course)
    if not B.any():
        return mean.outputs, np.zeros_like(mean.outputs)
    if B.shape[1] > SOURCE_LIMIT:
        raise NotLowRankError(
            f"Above {_DENSE_LIMIT} states, moments takes a noise that acts in up to {SOURCE_LIMIT} "
            f"directions, but here the Nᵢ times the mean span {B.shape[1]}. Use simulate."
        )
    previous, change = None, np.inf
    for subspace in Weighted(Model(run.model.dynamics, B), signal.duration).subspaces():
        form, C = SchurForm.of(subspace.model.dynamics), times(run.model.C, subspace.V)
        deviation = Deviation.of(form.diagonalized, C, subspace.test)
        variances = _projected(run, deviation, course, _LARGE_RTOL / 10, SMALL_OUTPUT)
        if variances is None:
            deviation = Deviation.of(form, C, subspace.test)
            variances = stepped_moments(run, signal, deviation)[1]
        change = np.inf if previous is None else relative(variances - previous, peaks(variances))
        previous = variances
        if max(change, subspace.residual) <= _LARGE_RTOL:
            return mean.outputs, variances
    raise ConvergenceError(
        f"The variances did not reach a relative error of {_LARGE_RTOL:g}: with "
        f"{form.n} vectors they still changed by {change:.2g}. Use simulate, or a shorter time."
    )


def _mean(run: Run, signal: Signal, rtol: float) -> tuple[Response, Course]:
    """Return the mean of the outputs, and its course on the states that the noise acts on."""
    model, count, pieces = run.model, run.outputs, pieces_of(signal)
    dynamics, rng = model.dynamics, np.random.default_rng(0)
    # The Nᵢμ may be far smaller than the outputs, so random sums of their entries are watched too.
    sums = [(N.T @ rng.standard_normal((model.n, 2))).T for N in dynamics.N]
    C = stacked([[model.output], *([M] for M in sums)])
    D = stacked([[model.D], [np.zeros((C.shape[0] - count, model.D.shape[1]))]])

    def gap(found: Array, exact: Array, rounding: Array) -> float:
        sizes = np.append(peaks(exact[:, :count]), peaks(exact[:, count:]))
        return relative(np.maximum(abs(found - exact) - rounding, 0), sizes)

    watched = Run(replace(model, C=C, D=D), run.start)
    mean = response(watched, signal, pieces, dynamics.touched, gap, rtol)
    units = state_sizes(run, signal) if dynamics.components.any() else balancing_scale(dynamics)
    course = course_of(mean.states, units[dynamics.touched], pieces.mesh, rtol)
    return replace(mean, outputs=mean.outputs[:, :count]), course


def _forces(run: Run, course: Course) -> list[Array]:
    """Return the Nᵢμ for each direction of the course."""
    dynamics = run.model.dynamics
    directions = selection(dynamics.n, dynamics.touched) @ course.directions
    return [N @ directions for N in dynamics.N]


def _projected(
    run: Run, deviation: Deviation, course: Course, rtol: float, floor: float
) -> Array | None:
    if not course.resolved:
        return None
    F = np.array([deviation.inward(X) for X in _forces(run, course)])
    return projected_variances(deviation, F, course, rtol, floor)


def _typical_forces(run: Run, course: Course) -> Array:
    """Return B with BBᵀ a multiple of the sum of the NᵢμμᵀNᵢᵀ, each time on its own scale."""
    values, steps = course.values, course.mesh.steps
    if not values.any():
        return np.zeros((run.model.n, 0))
    sizes = remembered(abs(values).max(axis=(1, 2), initial=np.finfo(float).tiny))
    weighted = values / sizes[:, None, None] * np.sqrt(steps / steps.sum())[:, None, None]
    root = np.transpose(np.linalg.qr(np.concatenate(weighted), mode="r"))
    U, sizes, _ = np.linalg.svd(
        np.hstack([X @ root for X in _forces(run, course)]), full_matrices=False
    )
    kept = sizes > _LARGE_RTOL / 100 * sizes[0]
    return U[:, kept] * (sizes[kept] / sizes[0])
