"""A Monte Carlo run from its job to its statistics."""

from contextlib import closing

import numpy as np

from .._equations.matrices import Array, dense
from .._errors import ConvergenceError, InputError, warn
from .._machine import progress_bar
from .job import METHODS, Job
from .noise import Noise
from .stable_step import stable_step
from .statistics import Statistics
from .workers import results_in_order


def execute(job: Job, noise: Noise, executor: object, progress: bool | None) -> tuple[Array, ...]:
    """Return the mean, the standard deviation and the kept paths, with time as the last axis."""
    if not (progress is None or isinstance(progress, bool)):
        raise InputError(f"progress must be True, False or None, not {progress!r:.60}.")
    advice = _step_advice(job, noise)
    starts = range(0, job.samples, job.block)
    parts = (noise.part(first, min(job.block, job.samples - first)) for first in starts)
    total = None
    with (
        closing(results_in_order(job, parts, len(starts), executor)) as results,
        progress_bar(progress, total=job.samples, unit="path", desc="Simulating") as bar,
        np.errstate(over="ignore", invalid="ignore"),
    ):
        for result in results:  # merging in a fixed order makes the rounding errors repeatable
            total = result if total is None else total.merged(result)
            if not (np.isfinite(total.mean).all() and np.isfinite(total.spread).all()):
                unstable = "The system is unstable: simulate a shorter time."
                raise ConvergenceError(f"The paths overflowed. {advice or unstable}")
            bar.update(result.count)
    assert total is not None
    if advice:
        warn(f"The paths blow up. {advice}", RuntimeWarning)
    return _outputs(job, total)


def _step_advice(job: Job, noise: Noise) -> str | None:
    if job.method == METHODS[0]:
        return None
    step, duration = job.steps[0], job.steps.sum()
    mixed = (run.model.dynamics.padded(len(noise.root)).noise_mixed(noise.root) for run in job.runs)
    limits = [h for part in mixed if (h := stable_step(part, job.method, step, duration))]
    if not limits:
        return None
    return (
        f"method={job.method!r} is explicit, and on this system stable only for steps below "
        f"{min(limits):.3g}, not {step:.3g}. Lower max_step, or use the default method."
    )


def _outputs(job: Job, total: Statistics) -> tuple[Array, ...]:
    mean, spread, paths = total.mean, total.spread, total.paths
    run = job.runs[0]
    if spread.ndim == 3:
        C = dense(run.model.output)
        mean, paths = mean @ C.T, C @ paths
        spread = np.array([np.vecdot(C @ products, C) for products in spread])
    if not job.compares:
        direct = (run.D @ job.inputs[job.slots >= 0].T).T
        mean = mean + direct
        paths += direct[:, :, None]
    std = np.sqrt(np.maximum(spread, 0) / max(total.count - 1, 1))
    return mean.T.copy(), std.T.copy(), paths.transpose(1, 2, 0)
