"""Methods that the user names: they keep their steps, and their error is only measured."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from .. import _checks
from .._equations.matrices import Array
from .._errors import InputError
from .._machine import require_memory
from .job import EXPLICIT, Job
from .matrix_stepper import ImplicitSystem
from .mesh import Mesh
from .noise import GROUP, Noise, wiener
from .problem import Problem
from .stable_step import stable_step
from .step_control import choose_steps

_REFERENCE_RTOL = 0.03


def named_job(problem: Problem, method: str, keep: int) -> Job:
    signal, noise, time, max_step = (
        problem.signal,
        problem.noise,
        problem.signal.time,
        problem.max_step,
    )
    gaps = np.diff(time)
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
    direct = (problem.joint.D @ signal.samples).T.copy() if problem.parts else None
    offsets = direct if direct is not None and direct.any() else None
    runs, parts = tuple(problem.runs), problem.parts
    return Job(runs, mesh, method, keep, noise.samples, parts, inputs.T.copy(), None, offsets)


def blow_up_advice(job: Job, noise: Noise) -> str | None:
    """Return what to say if an explicit method is unstable at its step."""
    if job.method not in EXPLICIT:
        return None
    step, duration = job.mesh.steps[0], job.mesh.steps.sum()
    mixed = (run.model.dynamics.padded(len(noise.root)).noise_mixed(noise.root) for run in job.runs)
    limits = [h for part in mixed if (h := stable_step(part, job.method, step, duration))]
    if not limits:
        return None
    return (
        f"method={job.method!r} is explicit, and on this system stable only for steps below "
        f"{min(limits):.3g}, not {step:.3g}. Lower max_step, or use the default method."
    )


@dataclass(frozen=True, eq=False)
class SchemeError:
    """The error on the scale of rtol, and the moments that the scheme's paths really have."""

    error: float
    mean: Array
    spread: Array | None = None
    resolution: float = 1.0


@np.errstate(over="ignore", invalid="ignore")
def scheme_error(problem: Problem, job: Job) -> SchemeError:
    exact, slots = problem.mean.outputs, job.mesh.slots.tolist()
    mean = np.empty_like(exact)

    def means() -> Iterator[Array]:
        for position, x in enumerate(_path_without_noise(problem, job)):
            if slots[position] >= 0:
                mean[slots[position]] = problem.outputs_at(x, slots[position])
            if position < len(job.mesh):
                yield x[problem.touched]

    choice = choose_steps(problem, _REFERENCE_RTOL, pilot=False) if problem.dynamics.noisy else None
    if choice is None or choice.covariance is None or choice.spread is None:
        for _ in means():
            pass
        return SchemeError(problem.mean_gap(mean, exact), mean)
    spread = problem.spread(choice.covariance.variances(job.method, job.mesh, means()), mean)
    resolution, count = choice.covariance.resolution, problem.parts
    if count:  # only the distances are reported
        spread[:, -1] = choice.spread[:, -1]
    error = problem.spread_gap(spread, choice.spread, resolution)
    return SchemeError(
        max(error, problem.mean_gap(mean, exact, choice.spread)), mean, spread, resolution
    )


def _path_without_noise(problem: Problem, job: Job) -> Iterator[Array]:
    """Yield the state at each node. It is the mean of the scheme's paths."""
    run, x = problem.joint, problem.joint.start
    dynamics, B = run.model.dynamics, run.model.B
    yield x
    if job.method in EXPLICIT:
        for h, u, following in zip(job.mesh.steps, job.inputs, job.inputs[1:], strict=False):
            slope = dynamics.solve_mass(dynamics.A @ x + B @ u)
            if job.method == "itoSRI2":  # Heun's method
                slope = (
                    slope + dynamics.solve_mass(dynamics.A @ (x + h * slope) + B @ following)
                ) / 2
            x = x + h * slope
            yield x
        return
    system = ImplicitSystem(run.without_noise(), trapezoid=False)
    buffers = system.buffers(1)
    for h, u in zip(job.mesh.steps.tolist(), job.inputs, strict=False):
        system.step(buffers, h, u, np.zeros((0, 1)), None)
        yield buffers[0][: system.n, 0]
