"""Methods that the user names: they keep their steps, and their error is only measured."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
from scipy.sparse.linalg import ArpackError, LinearOperator, eigs

from .. import _checks
from .._equations.dense.schur import SchurForm
from .._equations.dense.stability import is_stable
from .._equations.matrices import Array
from .._equations.model import Dynamics
from .._errors import InputError
from .._machine import require_memory
from .._signals.mesh import Mesh
from .job import EXPLICIT, Job
from .matrix_stepper import ImplicitSystem
from .noise import GROUP, Noise, wiener
from .problem import Problem
from .run import Run
from .step_control import Choice, choose_steps

_REFERENCE_RTOL = 0.03
_DENSE_SIZE = 1000
_HARMLESS_GROWTH = 2.0  # over the whole run, beyond that of the system itself
_RESOLVED = 0.2  # a step this short against the fastest rate follows the system's own growth
_BISECTIONS = 12


def named_job(problem: Problem, method: str, keep: int) -> Job:
    signal, noise, max_step = problem.signal, problem.noise, problem.max_step
    time, gaps = signal.time, np.diff(signal.time)
    if method in EXPLICIT and np.ptp(gaps) <= min(signal.rounding, gaps.min() / 10):
        time = np.linspace(time[0], time[-1], len(time))
        max_step = max_step and max_step * (1 + signal.rounding / signal.duration)
    mesh = Mesh.of(time, max_step)
    if noise.increments is not None:
        shape = (noise.samples, len(mesh), len(noise.root))
        _checks.require_shape("increments", noise.increments, shape, "(samples, steps, nnoises)")
    if method in EXPLICIT:
        per_step = problem.dynamics.n + 2.0 * GROUP * len(noise.root) ** 2  # sdeint keeps them all
        require_memory(len(mesh) * per_step, f"A run of {len(mesh):.3g} steps", "Raise max_step.")
        if np.ptp(mesh.steps):
            raise InputError(
                f"method={method!r} needs equal steps, but timepts gives steps from "
                f"{mesh.steps.min():g} to {mesh.steps.max():g}. The default method takes any."
            )
    if method == "itoSRI2" and noise.sampler is not wiener:
        raise InputError(
            "method='itoSRI2' uses iterated integrals of a Wiener process, so it takes no "
            "other noise. Use the default method or 'itoEuler'."
        )
    inputs = signal.samples if len(mesh) == len(gaps) else signal.at(mesh.nodes)
    direct = (problem.joint.model.D @ signal.samples).T.copy() if problem.parts else None
    offsets = direct if direct is not None and direct.any() else None
    runs, parts = tuple(problem.runs), problem.parts
    return Job(runs, mesh, method, keep, noise.samples, parts, inputs.T.copy(), None, offsets)


def blow_up_advice(job: Job, noise: Noise) -> str | None:
    """Return what to say if an explicit method is unstable at its step."""
    if job.method not in EXPLICIT:
        return None
    step, duration = job.mesh.steps[0], job.mesh.steps.sum()
    mixed = (run.model.dynamics.noise_mixed(noise.root) for run in job.runs)
    limits = [h for part in mixed if (h := stable_step(part, job.method, step, duration))]
    if not limits:
        return None
    return (
        f"method={job.method!r} is explicit, and on this system stable only for steps below "
        f"{min(limits):.3g}, not {step:.3g}. Lower max_step, or use the default method."
    )


@np.errstate(over="ignore", invalid="ignore")
def scheme_error(problem: Problem, job: Job) -> tuple[Choice, Array]:
    """Return the error and the spread of the job's own steps, and the mean of its paths."""
    exact, slots = problem.mean.outputs, job.mesh.slots.tolist()
    mean = np.empty_like(exact)

    def means() -> Iterator[Array]:
        for position, x in enumerate(_path_without_noise(problem, job)):
            if slots[position] >= 0:
                mean[slots[position]] = problem.outputs_at(x, slots[position])
            if position < len(job.mesh):
                yield problem.forces.arguments(x[problem.touched], job.inputs[position])

    choice = choose_steps(problem, _REFERENCE_RTOL, pilot=False) if problem.mixed.noisy else None
    if choice is None or choice.covariance is None or choice.spread is None:
        for _ in means():
            pass
        return Choice(job.mesh, problem.mean_gap(mean, exact, problem.mean.rounding)), mean
    spread = problem.spread(choice.covariance.variances(job.method, job.mesh, means()), mean)
    resolution, count = choice.covariance.resolution, problem.parts
    if count:  # only the distances are reported
        spread[:, -1] = choice.spread[:, -1]
    error = problem.spread_gap(spread, choice.spread, resolution)
    error = max(error, problem.mean_gap(mean, exact, problem.mean.rounding, choice.spread))
    return Choice(job.mesh, error, choice.covariance, spread), mean


def _path_without_noise(problem: Problem, job: Job) -> Iterator[Array]:
    """Yield the state at each node. It is the mean of the scheme's paths."""
    run, x = problem.joint, problem.joint.start
    yield x
    if job.method in EXPLICIT:
        for h, u, following in zip(job.mesh.steps, job.inputs, job.inputs[1:], strict=False):
            slope = run.drift(x, u)
            if job.method == "itoSRI2":  # Heun's method
                slope = (slope + run.drift(x + h * slope, following)) / 2
            x = x + h * slope
            yield x
        return
    system = ImplicitSystem(Run(run.model.replaced(N=(), Nu=(), G=None), x), trapezoid=False)
    buffers = system.buffers(1)
    for h, u in zip(job.mesh.steps.tolist(), job.inputs, strict=False):
        system.step(buffers, h, u, np.zeros((0, 1)), None)
        yield buffers[0][: system.n, 0]


def stable_step(dynamics: Dynamics, method: str, step: float, duration: float) -> float | None:
    """Return a step at which `method` does not blow up, or None if `step` is one."""
    rates = _eigenvalues(dynamics)
    fastest = abs(rates).max(initial=0)
    noisy = dynamics.noisy and dynamics.n <= _DENSE_SIZE and step * fastest > _RESOLVED
    noisy = noisy and is_stable(SchurForm.of(dynamics))

    @np.errstate(divide="ignore")
    def is_safe(h: float) -> bool:
        z = h * rates
        factors = 1 + z if method == "itoEuler" else 1 + z + z**2 / 2
        excess = (np.log(abs(factors)) - np.maximum(z.real, 0)).max(initial=0)
        if excess * duration / h > np.log(_HARMLESS_GROWTH):
            return False
        if not noisy or h * fastest <= _RESOLVED:
            return True
        # Euler's scheme is mean-square stable when the system is with the further noise √h·A.
        return is_stable(SchurForm.of(replace(dynamics, N=(*dynamics.N, h**0.5 * dynamics.A))))

    if is_safe(step):
        return None
    low = min(step / 2, 1.999 / fastest)
    while not is_safe(low):
        low /= 2
    high = min(2 * low, step)
    for _ in range(_BISECTIONS if dynamics.n < 100 else 3):
        middle = (low + high) / 2
        low, high = (middle, high) if is_safe(middle) else (low, middle)
    return low


def _eigenvalues(dynamics: Dynamics) -> Array:
    """Return the drift's eigenvalues; of a large system, roughly the largest."""
    n = dynamics.n
    if n <= _DENSE_SIZE:
        return np.linalg.eigvals(dynamics.solve_mass(dynamics.A))
    drift = LinearOperator((n, n), lambda x: dynamics.solve_mass(dynamics.A @ x), dtype=float)
    try:
        return 1.02 * eigs(drift, 1, v0=np.cos(np.arange(n) ** 2.0), tol=1e-2)[0]
    except ArpackError:  # overflow is still caught
        return np.zeros(0)
