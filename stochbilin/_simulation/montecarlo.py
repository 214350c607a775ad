"""A Monte Carlo run from its arguments to its result, with the warnings that it deserves."""

from dataclasses import dataclass, replace
from typing import Any, get_args

import numpy as np

from .. import _checks
from .._equations.matrices import Array
from .._errors import ConvergenceError, InputError, StochbilinError, warn
from .._machine import cores, require_memory, single_blas_thread
from .._signals.mesh import step_counts
from .._signals.signal import Signal
from .._typing import Scheme
from .accuracy import distances, mean_is_missed, spread_is_missed
from .covariance import DOUBTFUL
from .job import Job
from .named import blow_up_advice, named_job, scheme_error
from .noise import Noise
from .problem import Problem
from .run import Run
from .sizes import require_squarable
from .step_control import Choice, choose_steps
from .workers import execute, outputs_of

_FAR_OFF = 0.1  # the error of a named method that gets a warning


class Options:
    def __init__(
        self, method: Any, rtol: Any, max_step: Any, keep: Any, executor: Any, progress: Any
    ) -> None:
        if (rtol := _checks.positive("rtol", rtol)) >= 1:
            raise InputError(f"rtol is a part of the peak and must be below 1, not {rtol:g}.")
        if not (progress is None or isinstance(progress, bool)):
            raise InputError(f"progress must be True, False or None, not {progress!r:.60}.")
        usable = callable(getattr(executor, "submit", None)) and not isinstance(executor, type)
        if executor is not None and not usable:
            raise InputError(
                "executor must be a dask.distributed.Client or a concurrent.futures.Executor, not "
                f"{executor!r:.60}."
            )
        self.rtol, self.executor, self.progress = rtol, executor, progress
        self.method = _checks.choice("method", method, get_args(Scheme))
        self.max_step = _checks.optional_positive("max_step", max_step)
        self.keep = _checks.integer("keep", keep, 0)


@dataclass(frozen=True, eq=False)
class Outcome:
    """Of the outputs of one run, or the distances of several. Time is the first axis."""

    mean: Array
    std: Array
    paths: Array
    step: float
    step_error: float


def monte_carlo(runs: list[Run], signal: Signal, noise: Noise, options: Options) -> Outcome:
    keep = min(options.keep, noise.samples if len(runs) == 1 else 0)
    _require_memory(runs, signal, options.max_step, keep)
    require_squarable(runs[0], signal)
    problem = Problem(runs, signal, noise, options.max_step, options.rtol)
    if options.method == "auto" and noise.increments is None:
        return _automatic(problem, options, keep)
    return _named(problem, options, keep)


def _require_memory(runs: list[Run], signal: Signal, max_step: float | None, keep: int) -> None:
    count = step_counts(signal.time, max_step).sum()
    require_memory(count * (6 + 3 * signal.count), f"A run of {count:.3g} steps", "Raise max_step.")
    size = len(signal.time) * (runs[0].outputs if len(runs) == 1 else len(runs))
    advice = "Pass fewer timepts, or give the system fewer outputs."
    copies = 4.0 + 6 * cores()  # each thread has a block at work and one that waits
    require_memory(copies * size, "The mean and standard deviation", advice)
    require_memory((copies + 2 * keep) * size, f"Keeping {keep} paths", "Lower keep.")


def _automatic(problem: Problem, options: Options, keep: int) -> Outcome:
    """The trapezoid rule for each path's deviation from the exact mean."""
    with single_blas_thread():  # the number of threads would show in the rounding errors
        mean = problem.mean
        choice = choose_steps(problem, options.rtol) if problem.mixed.noisy else None
        job = None if choice is None else problem.deviation_job(choice.mesh, keep)
    if mean.error > options.rtol:
        warn(
            f"The mean is accurate to about {mean.error:.2g} only, not rtol={options.rtol:g}. If "
            "inputs is a function that is rough everywhere, pass samples instead. To accept the "
            f"result, pass rtol={1.06 * mean.error:.2g}."
        )
    if choice is None or job is None:
        values = distances(problem.offsets, problem.parts) if problem.parts else problem.offsets
        step = min(mean.step, options.max_step or np.inf)
        return _repeated(values, keep, step, mean.error)

    step = float(choice.mesh.steps.max())
    if choice.error > options.rtol:
        accept = f"rtol={1.06 * choice.error:.2g} to accept that, or " * (choice.error < 0.9)
        shorter = step * options.rtol / min(choice.error, 1) / 2
        warn(
            f"The scheme's error is about {choice.error:.2g} of the peak, not "
            f"rtol={options.rtol:g}: the search for steps stopped at its limit, with "
            f"{len(choice.mesh)} of them. Pass {accept}max_step={shorter:.1g} for a longer run."
        )
    total = execute(job, problem.noise, options.executor, options.progress)
    outcome = Outcome(*outputs_of(job, total, problem.offsets), step, max(choice.error, mean.error))
    _check_sample(problem, outcome, problem.offsets, choice)
    return outcome


def _named(problem: Problem, options: Options, keep: int) -> Outcome:
    noise, noisy = problem.noise, problem.joint.model.noisy
    job = named_job(problem, "implicit-euler" if options.method == "auto" else options.method, keep)
    if not noisy:
        job, noise = replace(job, samples=1, keep=0), noise.part(0, 1)
    advice = blow_up_advice(job, noise)
    try:
        total = execute(job, noise, options.executor, options.progress)
    except ConvergenceError:
        if advice:
            raise ConvergenceError(f"The paths overflowed. {advice}") from None
        raise
    direct = None if problem.parts else (problem.joint.model.D @ problem.signal.samples).T
    outcome = Outcome(*outputs_of(job, total, direct), float(job.mesh.steps.max()), np.inf)
    if not noisy:
        outcome = _repeated(outcome.mean, keep, outcome.step, np.inf)
    if advice:
        warn(f"The paths blow up. {advice}", RuntimeWarning)
        return outcome
    return _assessed(problem, job, outcome)


def _assessed(problem: Problem, job: Job, outcome: Outcome) -> Outcome:
    try:
        with single_blas_thread():
            found, mean = scheme_error(problem, job)
    except StochbilinError as error:
        warn(f"The error of method={job.method!r} could not be estimated. {error}")
        return outcome
    if found.error > _FAR_OFF:
        remedy = "Lower max_step, or use method='auto'."
        if problem.noise.increments is not None:
            remedy = "Lower max_step and pass increments for those steps, or leave them out."
        warn(
            f"The result is far off: at steps of up to {outcome.step:.3g}, method={job.method!r} "
            f"has an error of about {found.error:.2g} times the peak. {remedy}"
        )
    if problem.noise.increments is None and problem.mixed.noisy:
        _check_sample(problem, outcome, mean, found)
    return replace(outcome, step_error=found.error)


def _repeated(values: Array, keep: int, step: float, error: float) -> Outcome:
    """Return the outcome of paths that are all the same."""
    return Outcome(
        values, np.zeros_like(values), np.repeat(values[..., None], keep, 2), step, error
    )


def _check_sample(problem: Problem, outcome: Outcome, mean: Array, choice: Choice) -> None:
    """Warn if the sample contradicts the exact mean or spread of the scheme's paths."""
    samples, found, spread = problem.noise.samples, outcome.std, choice.spread
    resolution = choice.covariance.resolution if choice.covariance else 1.0
    floor = problem.error_floor if problem.parts else problem.mean.rounding
    missed = not problem.parts and mean_is_missed(outcome.mean, found, mean, floor, samples)
    if spread is not None and resolution <= DOUBTFUL:
        trusted = spread.max(axis=0) > 10 * spread[0]  # the first row holds the floor
        if problem.parts:
            trusted &= spread.max(axis=0) > 1000 * resolution * spread[:, -1].max()
            found, spread = np.hypot(outcome.mean, found), spread[:, :-1]
            trusted = trusted[:-1] & (spread.max(axis=0) > floor)
        missed = missed or spread_is_missed(found, spread * trusted, samples)
    if missed:
        warn(
            f"This sample of {samples} paths cannot be trusted: the distribution has heavy tails, "
            "and the rare large paths that carry its mean or variance are missing, so the "
            "standard error is too small as well. Simulate a shorter time, or use moments for the "
            "exact ones."
        )
