"""From a job to its statistics: blocks of paths on threads, an executor or a Dask cluster."""

import pickle
from collections import deque
from collections.abc import Callable, Generator, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing
from itertools import accumulate, islice
from threading import Event, Lock
from typing import Any, Protocol
from uuid import uuid4

import numpy as np

from .._equations.matrices import Array, dense
from .._errors import ConvergenceError, StochbilinError, warnings_as
from .._machine import cores, progress_bar, single_blas_thread
from .accuracy import OVERFLOW
from .job import EXPLICIT, Job, Statistics
from .matrix_stepper import MatrixStepper
from .noise import Noise

_TASKS_PER_WORKER = 2  # in flight, which bounds the memory of results that wait for their turn


def execute(
    job: Job, noise: Noise, executor: object, progress: bool | None, title: str = "Simulating"
) -> Statistics:
    starts = range(0, job.samples, job.block)
    parts = (noise.part(first, min(job.block, job.samples - first)) for first in starts)
    with (
        closing(results_in_order(job, parts, len(starts), executor)) as results,
        progress_bar(progress, total=job.samples, unit="path", desc=title) as bar,
        np.errstate(over="ignore", invalid="ignore"),
    ):
        # Merging in a fixed order makes the rounding errors repeatable.
        for total in accumulate(results, Statistics.merged):
            if not (np.isfinite(total.mean).all() and np.isfinite(total.spread).all()):
                raise ConvergenceError(OVERFLOW)
            bar.update(total.count - bar.n)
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


class Stepper(Protocol):
    def run(self, noise: Noise, stop: Event) -> Statistics:
        """Simulate these paths. Gives up soon after `stop` is set."""


def stepper_for(job: Job) -> Stepper:
    """Choose the stepper. Numba and sdeint are imported only when needed."""
    if job.method in EXPLICIT:
        from .sdeint_stepper import SdeintStepper

        return SdeintStepper(job)
    if job.compiled:
        import numba

        if not numba.config.DISABLE_JIT:  # as coverage tools set it; the kernel is no valid Python
            from .compiled_stepper import CompiledStepper

            return CompiledStepper(job)
    return MatrixStepper(job)


_lock = Lock()
_known: dict[str, tuple[Stepper, Event]] = {}  # the latest jobs that this process has been sent


def run_block(token: str, job: Job | None, noise: Noise) -> Statistics | None:
    """Run on a worker. Without `job`, return None unless the worker knows it by its token."""
    with single_blas_thread(), np.errstate(over="ignore", invalid="ignore"):
        with _lock:
            if token not in _known:
                if job is None:
                    return None
                for old in list(_known)[:-1]:  # with this one, it remembers two
                    del _known[old]
                _known[token] = stepper_for(job), Event()
            stepper, stop = _known[token]
        return stepper.run(noise, stop)


def results_in_order(
    job: Job, parts: Iterator[Noise], count: int, executor: Any
) -> Generator[Statistics, None, None]:
    """Yield the statistics of each of the `count` parts."""
    if executor is None:
        yield from _on_threads(job, parts, count)
        return
    token = uuid4().hex
    try:
        on_cluster = hasattr(executor, "scheduler_info")
        yield from (_on_cluster if on_cluster else _on_executor)(job, parts, executor, token)
    except StochbilinError:
        raise
    except Exception as error:
        raise StochbilinError(
            f"The simulation failed on the executor: {type(error).__name__}: {error}"
        ) from error
    finally:
        if known := _known.pop(token, None):  # the workers were threads of this process
            known[1].set()


def _on_threads(job: Job, parts: Iterator[Noise], count: int) -> Iterator[Statistics]:
    with single_blas_thread():
        stop, run = Event(), np.errstate(over="ignore", invalid="ignore")(stepper_for(job).run)
        workers = min(1 if job.method in EXPLICIT else cores(), count)  # sdeint holds the GIL
        pool = ThreadPoolExecutor(workers)
        try:
            yield from _pipeline(parts, lambda noise: pool.submit(run, noise, stop), workers)
        finally:
            stop.set()
            pool.shutdown(wait=False, cancel_futures=True)


def _on_executor(job: Job, parts: Iterator[Noise], pool: Any, token: str) -> Iterator[Statistics]:
    """An executor cannot address a worker. The first tasks carry the job, and others on demand."""
    workers = getattr(pool, "_max_workers", None) or cores()
    carried = iter([job] * workers)
    yield from _pipeline(
        parts,
        lambda noise: pool.submit(run_block, token, next(carried, None), noise),
        workers,
        resubmit=lambda noise: pool.submit(run_block, token, job, noise),
    )


def _on_cluster(job: Job, parts: Iterator[Noise], client: Any, token: str) -> Iterator[Statistics]:
    """The job is a task's result, not scattered data, so the scheduler can replace lost copies."""

    def submit(function: Callable[..., Any], *arguments: Any) -> Any:
        with warnings_as("ignore", UserWarning, "Sending large graph"):
            return client.submit(function, *arguments, pure=False)

    shared = submit(pickle.loads, pickle.dumps(job))
    workers = max(sum(client.nthreads().values()), cores())
    yield from _pipeline(parts, lambda noise: submit(run_block, token, shared, noise), workers)


def _pipeline(
    parts: Iterator[Noise],
    submit: Callable[[Noise], Any],
    workers: int,
    resubmit: Callable[[Noise], Any] | None = None,
) -> Iterator[Statistics]:
    pending: deque[tuple[Noise, Any]] = deque()
    try:
        while True:
            room = _TASKS_PER_WORKER * workers - len(pending)
            pending.extend((noise, submit(noise)) for noise in islice(parts, room))
            if not pending:
                return
            noise, future = pending[0]
            if (result := future.result()) is None and resubmit is not None:
                pending[0] = noise, resubmit(noise)
            else:
                pending.popleft()
                yield result
    finally:
        for _, future in pending:
            future.cancel()
