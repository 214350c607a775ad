"""From a job to the statistics of its paths."""

from contextlib import closing

import numpy as np

from .._equations.matrices import Array, dense
from .._errors import ConvergenceError
from .._machine import progress_bar
from .accuracy import OVERFLOW
from .job import Job
from .noise import Noise
from .statistics import Statistics
from .workers import results_in_order


def execute(
    job: Job, noise: Noise, executor: object, progress: bool | None, title: str = "Simulating"
) -> Statistics:
    starts = range(0, job.samples, job.block)
    parts = (noise.part(first, min(job.block, job.samples - first)) for first in starts)
    total = None
    with (
        closing(results_in_order(job, parts, len(starts), executor)) as results,
        progress_bar(progress, total=job.samples, unit="path", desc=title) as bar,
        np.errstate(over="ignore", invalid="ignore"),
    ):
        for result in results:  # merging in a fixed order makes the rounding errors repeatable
            total = result if total is None else total.merged(result)
            if not (np.isfinite(total.mean).all() and np.isfinite(total.spread).all()):
                raise ConvergenceError(OVERFLOW)
            bar.update(result.count)
    assert total is not None
    return total


def outputs_of(job: Job, total: Statistics, offsets: Array | None) -> tuple[Array, Array, Array]:
    """Return the mean, standard deviation and kept paths. `offsets` is what outputs add to Cx."""
    mean, spread, paths = total.mean, total.spread, total.paths
    if spread.ndim == 3:
        C = dense(job.runs[0].model.output)
        mean, paths = mean @ C.T, C @ paths
        spread = np.array([np.vecdot(C @ products, C) for products in spread])
    if offsets is not None and not job.parts:
        mean = mean + offsets
        paths += offsets[:, :, None]
    return mean, np.sqrt(np.maximum(spread, 0) / max(total.count - 1, 1)), paths
