"""First and second moments without samples: the choice of the method, and large systems.

A system that oscillates and is not stiff goes to `moment_explicit`. Otherwise the mean is the
`response`, and the covariance comes from `moment_modes` if there is no N, from `moment_basis`, or
else from `moment_steps`. A large system's deviation is first projected onto a subspace, which grows
until the result settles.
"""

from dataclasses import replace

import numpy as np
import scipy.linalg as la

from .._analyses.lowrank import SOURCE_LIMIT
from .._analyses.weighted import Weighted
from .._equations.dense.schur import SchurForm
from .._equations.matrices import Array, dense, stacked, times
from .._equations.model import Model
from .._equations.units import balancing_scale
from .._errors import ConvergenceError, NotLowRankError
from .._machine import blas_threads_for, require_memory
from .._signals.pieces import pieces_of
from .._signals.signal import Signal
from .accuracy import SMALL_OUTPUT, peaks, relative
from .deviation import POINTS, Course, Deviation, course_of, remembered
from .forces import Forces
from .moment_basis import projected_variances
from .moment_explicit import explicit_moments
from .moment_modes import modal_variances
from .moment_steps import stepped_moments
from .response import Response, response
from .run import Run
from .sizes import require_squarable, state_sizes

_FEW_STATES = 64  # up to which time steps are quick
_DENSE_LIMIT = 1000  # states, up to which the covariance is kept whole
_RTOL = 1e-6
_LARGE_RTOL = 1e-4

Drive = tuple[list[Array], Course]  # for each noise the force of each direction, and their course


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
    # Groups of states that do not drive one another both ways may be in any units.
    floor = 0.0 if dynamics.components.any() else SMALL_OUTPUT
    if dynamics.noisy and (found := explicit_moments(run, signal, form, _RTOL, floor)):
        return found
    if dynamics.n > _FEW_STATES or (dynamics.n and not dynamics.noisy):
        mean, drives = _mean(run, signal, _RTOL)
        deviation = Deviation.of(form.diagonalized, run.model.C)
        variances = _projected(deviation, drives, _RTOL, floor) if drives else 0 * mean.outputs
        if variances is not None and mean.error <= _RTOL:
            return mean.outputs, variances
    return stepped_moments(run, signal, Deviation.of(form, run.model.C))


def _of_large(run: Run, signal: Signal) -> tuple[Array, Array]:
    mean, drives = _mean(run, signal, _LARGE_RTOL / 10)
    if not mean.error <= _LARGE_RTOL:
        raise ConvergenceError(
            f"The mean reached a relative error of {mean.error:.2g}, not {_LARGE_RTOL:g}. If "
            "inputs is a rough function, pass samples instead."
        )
    B = np.hstack([np.zeros((run.model.n, 0)), *map(_typical_forces, drives)])
    if not B.any():
        return mean.outputs, np.zeros_like(mean.outputs)
    _require_few(run, B.shape[1])
    previous, change = None, np.inf
    for subspace in Weighted(Model(run.model.dynamics, B), signal.duration).subspaces():
        form, C = SchurForm.of(subspace.model.dynamics), times(run.model.C, subspace.V)
        deviation = Deviation.of(form.diagonalized, C, subspace.test)
        variances = _projected(deviation, drives, _LARGE_RTOL / 10, SMALL_OUTPUT)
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


def _require_few(run: Run, directions: int) -> None:
    if run.model.n > _DENSE_LIMIT and directions > SOURCE_LIMIT:
        raise NotLowRankError(
            f"Above {_DENSE_LIMIT} states, moments takes a noise that acts in up to {SOURCE_LIMIT} "
            f"directions, but here the Nᵢ times the mean, Nu and G span {directions}. Use simulate."
        )


def _mean(run: Run, signal: Signal, rtol: float) -> tuple[Response, list[Drive]]:
    """Return the mean of the outputs, and what drives the deviation. Their variances add up."""
    model, count, pieces = run.model, run.outputs, pieces_of(signal)
    forces = Forces.of(model, model.dynamics.touched)
    _require_few(run, forces.constant.shape[1])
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
    mesh, sizes = pieces.mesh, np.where(signal.peaks > 0, signal.peaks, 1)
    courses = []
    if "Nu" in model.forced:
        courses.append(course_of(lambda when: signal.at(when).T, sizes, mesh, rtol))
        mesh = courses[0].mesh
    course = course_of(mean.states, units[dynamics.touched], mesh, rtol)
    course = replace(course, resolved=all(it.resolved for it in (course, *courses)))
    drives = [_varying(forces, course, signal, sizes, units)] if forces.varying else []
    if forces.constant.shape[1]:
        steady = replace(course, values=np.ones((*course.values.shape[:2], 1)), resolved=True)
        drives.append((list(dense(forces.constant).T[..., None]), steady))
    return replace(mean, outputs=mean.outputs[:, :count]), drives


def _varying(forces: Forces, course: Course, signal: Signal, sizes: Array, units: Array) -> Drive:
    """Join u and 1 to the course of the mean, in units in which each gives a like force."""
    if not forces.forced:
        return [M @ course.directions for M in forces.varying], course
    mesh, count = course.mesh, course.values.shape[2]
    when = np.minimum(mesh.nodes[:-1, None] + mesh.steps[:, None] * POINTS, signal.time[-1])
    inputs = (signal.at(when.ravel()).T / sizes).reshape(*when.shape, len(sizes))
    directions = la.block_diag(course.directions, np.diag(forces.arguments(np.zeros(0), sizes)))
    F = np.array([M @ directions for M in forces.varying])
    scales = np.hypot.reduce(np.concatenate(F / units[:, None]), axis=0)
    scales[:count] = scales[:count].max(initial=0)
    F = np.divide(F, scales, out=np.zeros_like(F), where=scales > 0)
    return list(F), replace(course, values=forces.arguments(course.values, inputs) * scales)


def _projected(
    deviation: Deviation, drives: list[Drive], rtol: float, floor: float
) -> Array | None:
    parts = []
    for forces, course in drives:
        problem = deviation, np.array([deviation.inward(X) for X in forces]), course, rtol, floor
        if not course.resolved:
            return None
        found = modal_variances(*problem) if all(N is None for N in deviation.form.noise) else None
        if found is None and (found := projected_variances(*problem)) is None:
            return None
        parts.append(found)
    return np.sum(parts, axis=0)


def _typical_forces(drive: Drive) -> Array:
    """Return B with BBᵀ a multiple of the sum of the fᵢfᵢᵀ, each time on its own scale."""
    forces, course = drive
    values, steps = course.values, course.mesh.steps
    if not values.any():
        return forces[0][:, :0]
    sizes = remembered(abs(values).max(axis=(1, 2), initial=np.finfo(float).tiny))
    weighted = values / sizes[:, None, None] * np.sqrt(steps / steps.sum())[:, None, None]
    root = np.transpose(np.linalg.qr(np.concatenate(weighted), mode="r"))
    U, sizes, _ = np.linalg.svd(np.hstack([X @ root for X in forces]), full_matrices=False)
    kept = sizes > _LARGE_RTOL / 100 * sizes[0]
    return U[:, kept] * (sizes[kept] / sizes[0])
